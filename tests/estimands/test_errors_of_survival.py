"""The errors of `estimate_survival`, against Kaplan and Meier's curve, and its outcomes against a loop."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import distcde
from distcde.effects.numerics import hazards
from distcde.effects.numerics.hazards import ArmHazards, Hazard, cell_ends
from distcde.kernels.kaplan_meier import KaplanMeier
from tests.estimands.designs import DESIGNS, ROWS, draws_of
from tests.estimands.jackknife import Reference, assert_band, assert_table

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
HORIZONS = np.array([0.3, 1.0, 1.5])
_RANDOM = np.random.RandomState(5)
_TIMES = _RANDOM.exponential(size=len(ROWS)) * np.exp(0.2 * ROWS.y - 0.4)
_ENDS = np.minimum(_RANDOM.exponential(2, len(ROWS)), 2)
TABLE = ROWS.assign(time=np.minimum(_TIMES, _ENDS), died=_TIMES <= _ENDS)


def product_limit(mean, rows, horizon):
    """Survival and its area up to the horizon, from weighted means alone."""
    times, died = TABLE.time.to_numpy(), TABLE.died.to_numpy()
    survival, area, last = 1.0, 0.0, 0.0
    for time in np.unique(times[rows & died & (times <= horizon)]):
        area, last = area + survival * (time - last), time
        survival = survival * (
            1 - mean(1.0 * (rows & died & (times == time))) / mean(1.0 * (rows & (times >= time)))
        )
    return survival, area + survival * (horizon - last)


def curves(mean, _):
    """(survival or area, arm, horizon), flattened."""
    found = [[product_limit(mean, ROWS.d.to_numpy() == arm, each) for each in HORIZONS] for arm in (0, 1)]
    return np.moveaxis(np.array(found), 2, 0).reshape(12, -1)


def differences(mean, stored):
    survival, area = curves(mean, stored).reshape(2, 2, 3, -1)
    return np.vstack([survival[0] - survival[1], area[1] - area[0]])


@pytest.mark.parametrize("design", ["independent", "clusters", "strata", "clusters in strata"])
def test_without_covariates_it_is_kaplan_meier_under_any_design(design):
    options = DESIGNS[design] | {"covariates": [], "debias": False, "horizons": HORIZONS}
    found = distcde.estimate_survival(TABLE, "time", "d", event="died", **options)
    by_arm = Reference.of(curves, found, draws_of(design)).table()
    assert_table(np.r_[found.arm_survival, found.arm_rmst], by_arm[:, :4], 0.01)
    gaps = Reference.of(differences, found, draws_of(design))
    assert_table(np.r_[found.risk_difference, found.rmst_difference], gaps.table(), 0.01)
    risks = Reference(gaps.values[:, :3], gaps.covariances[:, :3, :3], gaps.degrees)
    assert_band(found.risk_difference_band, found.risk_difference, risks.band_critical())


@pytest.mark.parametrize(("n", "tick"), [(50, 1e-9), (300, 0.5), (3000, 1e-9)])
def test_the_default_has_greenwoods_errors(n, tick):
    rng = np.random.default_rng(n)
    times, ends = np.ceil(rng.exponential([[1], [2]], (2, n)) / tick) * tick
    frame = pd.DataFrame({"t": np.minimum(times, ends), "e": times <= ends, "d": rng.random(n) < 0.4})
    found = distcde.estimate_survival(frame, "t", "d", event="e").isel(outcome=0)
    for arm, (_, own) in enumerate(frame.groupby("d")):
        for at, horizon in enumerate(found.horizon.values):
            steps = np.unique(own.t[own.e & (own.t <= horizon)])[:, None]
            events, at_risk = ((own.t.values == steps) & own.e.values).sum(1), (own.t.values >= steps).sum(1)
            survival = np.prod(1 - events / at_risk)
            greenwood = survival * np.sqrt(np.sum(events / at_risk / (at_risk - events)))
            np.testing.assert_allclose(found.arm_survival[arm, at, :2], [survival, greenwood], 0.005, 1e-9)
            assert found.events[arm, at] == events.sum()
    np.testing.assert_allclose(found.survival_curve, found.kaplan_meier, atol=1e-5)


def test_with_no_censoring_the_limits_are_wilsons_and_newcombes():
    frame = pd.DataFrame({"t": np.arange(1.0, 81), "e": 1, "d": np.arange(80) % 4 == 0})
    found = distcde.estimate_survival(frame, "t", "d", event="e", horizons=[0.5, 30]).isel(outcome=0)
    for at, horizon in enumerate(found.horizon.values):
        tests = [stats.binomtest((own > horizon).sum(), len(own)) for _, own in frame.groupby("d").t]
        limits = np.array([each.proportion_ci(method="wilson") for each in tests])
        np.testing.assert_allclose(found.arm_survival[:, at, 2:4], limits, atol=1e-4)
        control, treated = np.abs(limits - [[each.statistic] for each in tests])
        margins = np.abs(found.risk_difference.values[at, 2:4] - found.risk_difference.values[at, 0])
        np.testing.assert_allclose(margins, np.hypot(control, treated[::-1]), atol=1e-4)


def fitted_arm():
    times, died = (
        np.minimum(TABLE.time.to_numpy(), 1.5).round(1),
        (TABLE.died & (TABLE.time <= 1.5)).to_numpy(),
    )
    indices, weights = TABLE[["x", "other"]].to_numpy().T / 2, TABLE.w.to_numpy()
    event, censoring = (
        KaplanMeier(times, died, weights),
        KaplanMeier(times, ~died & (times < 1.5), weights, True),
    )
    ends = cell_ends(times, HORIZONS)
    return ArmHazards(
        Hazard.fit(event, ends, indices), Hazard.fit(censoring, ends, indices), HORIZONS
    ), indices


def test_the_outcomes_are_the_formulas_row_by_row(monkeypatch):
    (arm, indices), weights = fitted_arm(), TABLE.w.to_numpy()
    monkeypatch.setattr(Hazard, "penalty", np.full(len(arm.event.coefficients), 1e20))  # no calibration
    monkeypatch.setattr(hazards, "WORKING_VALUES", 2**14)
    found, _ = arm.outcomes(indices, indices, weights)
    curve, ends = arm.event.curve, arm.event.ends
    chances, leaving = arm.event.chances(indices), arm.censoring.chances(indices)
    starts = np.r_[-1, ends[:-1]]
    for row in range(0, len(weights), 7):
        time, survival, uncensored, total, risks = curve.times[row], 1.0, 1.0, 0.0, []
        for cell, (start, end) in enumerate(zip(starts, ends, strict=True)):
            p = chances[row, cell]
            survival *= 1 - p
            if time > start:
                had = float(curve.seen[row] and time <= end)
                if time < end and not had:
                    first, own, last = curve.survival(np.array([start, time, end]))
                    past = (first - own) / (first - last)
                    had = p * (1 - past) / (1 - p * past)
                least = arm.censoring.curve.survival(np.array([start]))[0] / len(weights) ** 0.25
                total += (had - p) / (survival * max(uncensored, least))
            uncensored *= 1 - leaving[row, cell]
            risks += [1 - survival + survival * total] if end in HORIZONS else []
        np.testing.assert_allclose(found[:3, row], risks, atol=1e-8)


@pytest.mark.parametrize("wrong", ["intercepts", "slope"])
def test_calibration_keeps_an_error_in_the_hazard_from_moving_the_mean(wrong, monkeypatch):
    arm, indices = fitted_arm()
    cells, size = len(arm.event.ends), len(arm.event.coefficients)
    # A model of the censoring that is far off, so that its weights correct for little.
    off = arm.censoring.coefficients + 0.7 * (np.arange(size) < cells) + 2 * (np.arange(size) == cells)
    arm = replace(arm, censoring=replace(arm.censoring, coefficients=off))
    error = 1e-4 * (np.arange(size) < cells if wrong == "intercepts" else np.arange(size) == cells)
    moved = replace(arm, event=replace(arm.event, coefficients=arm.event.coefficients + error))

    def shift(penalty):
        monkeypatch.setattr(Hazard, "penalty", np.full(size, penalty))
        before, after = (each.outcomes(indices, indices, TABLE.w.to_numpy())[0] for each in (arm, moved))
        return np.abs((after - before) @ TABLE.w).max()

    # What is left is a product with the residuals, whose mean is zero.
    assert shift(1e-6) < shift(1e20) / 3
