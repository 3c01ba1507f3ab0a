import numpy as np

from distcde.selection.numerics import stepwise
from distcde.selection.numerics.response_side import Target
from distcde.selection.numerics.stepwise import Stepwise


def test_putting_off_retests_in_a_large_set_keeps_nearly_the_same_columns(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(18, 500))
    y = np.r_[np.full(8, 0.6), np.zeros(10)] @ x + rng.normal(size=500)
    steps = Stepwise(Target(y, 0, x[:0], np.empty(0, int)), x, np.zeros(18, int), np.zeros(18))
    monkeypatch.setattr(stepwise, "_RETESTED", 2)
    quick, _ = steps.backward(range(18), np.log(0.002))
    monkeypatch.setattr(stepwise, "_RETESTED", 99)
    assert set(quick) == set(steps.backward(range(18), np.log(0.002))[0]) == set(range(8))
