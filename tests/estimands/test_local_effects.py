import numpy as np
import pytest

import distcde


def estimate(frame, **options):
    return distcde.estimate_late(
        frame.assign(y=frame.base + 2 * frame.took), "y", "took", "d", covariates=["x", "other"], **options
    )


def test_one_sided_compliance_raises_no_alarm(people, near):
    found = estimate(people(800, seed=1).assign(took=lambda f: f.d * (f.base - f.x > -0.5)), folds=2)
    assert near(found.late, 2)
    assert found.cde.diagnostics["warnings"] == []
    assert abs(found.cde.balance().smd_after).max() < 0.15


def test_perfect_compliance_gives_the_effect_of_the_offer(people, linear):
    found = estimate(people(200).assign(took=lambda f: f.d), **linear)
    np.testing.assert_allclose(found.late, found.itt)


def test_a_useless_instrument_bounds_nothing(people, linear):
    with pytest.warns(distcde.DistcdeWarning, match="Weak instrument"):
        found = estimate(people(300).assign(took=lambda f: 1 * (f.base > 0)), **linear)
    assert found.late_robust_interval.values.tolist() == [[-np.inf, np.inf]]
    assert str(found.cde.summary()).splitlines()[3].startswith("Warning. Weak")


def test_a_worded_instrument_needs_its_level(people, linear):
    frame = people(200).assign(
        took=lambda f: f.d * (f.other > -1), d=lambda f: f.d.map({0: "none", 1: "letter"})
    )
    with pytest.raises(distcde.InputError, match="offered='letter'"):
        estimate(frame)
    assert estimate(frame, offered="letter", **linear).first_stage[0] > 0.7
