import numpy as np

from distcde.selection.numerics import null_model, stepwise
from distcde.selection.numerics.response_side import Target
from distcde.selection.numerics.stepwise import Stepwise


def test_putting_off_retests_in_a_large_set_keeps_nearly_the_same_columns(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(18, 500))
    y = np.r_[np.full(8, 0.6), np.zeros(10)] @ x + rng.normal(size=500)
    steps = Stepwise(
        Target(y, 0, x[:0], np.empty(0, int)),
        x,
        np.zeros((18, 63), np.uint8),
        np.zeros(18, int),
        np.zeros(18),
    )
    monkeypatch.setattr(stepwise, "DENSE_COUNT", 2)
    quick, _ = steps.backward(range(18), np.log(0.002))
    monkeypatch.setattr(stepwise, "DENSE_COUNT", 99)
    assert set(quick) == set(steps.backward(range(18), np.log(0.002))[0]) == set(range(8))


def test_steps_turn_to_all_rows_for_what_the_first_leave_in_doubt(monkeypatch):
    monkeypatch.setattr(null_model, "_NUMBERS_IN_A_TILE", 2**17)
    rng = np.random.default_rng(1)
    x = rng.normal(size=(3, 8000))
    y = x[0] + 0.08 * x[1] + rng.normal(size=8000)
    steps = Stepwise(
        Target(y, 0, x[:0], np.empty(0, int)), x, np.zeros((3, 1000), np.uint8), np.zeros(3, int), np.zeros(3)
    )
    assert list(steps.forward([], np.array([-99.0, 0, 0]), np.log(1e-5), 3, 3)) == [0, 1]
    assert list(steps.backward(range(3), np.log(1e-5))[0]) == [0, 1]
