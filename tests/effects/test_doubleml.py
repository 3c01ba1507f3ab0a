"""With the same folds and learners, and no selection, the numbers are those of DoubleML's IRM."""

import doubleml
import numpy as np
import pytest
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from distcde.estimators import KernelPropensity

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore:The inplace keyword"),
]

FOREST = {"n_estimators": 4, "min_samples_leaf": 8, "max_features": 2, "random_state": 1}
LEARNERS = {
    "linear": (LinearRegression(), LogisticRegression()),
    "forest": (RandomForestRegressor(**FOREST), RandomForestClassifier(**FOREST)),
    "binary": (LogisticRegression(), LogisticRegression()),
}


def peer(frame, folds, learners, **options):
    model = doubleml.DoubleMLIRM(doubleml.DoubleMLData(frame, "y", "d"), *learners, **options)
    model.set_sample_splitting([(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(3)])
    return model.fit()


@pytest.mark.parametrize("case", LEARNERS)
def test_effects_errors_and_sensitivity(case, frame, quick):
    frame = frame.assign(y=1 * (frame.y > 1)) if case == "binary" else frame
    folds = np.random.default_rng(0).integers(0, 3, len(frame))
    outcome_model, propensity_model = LEARNERS[case]
    study = quick(frame, folds=folds, outcome_model=outcome_model, propensity_model=propensity_model)
    for effect, score in (("ate", "ATE"), ("att", "ATTE")):
        model = peer(frame, folds, LEARNERS[case], score=score)
        expected = [model.coef[0], model.se[0], *model.confint().iloc[0], model.pval[0]]
        np.testing.assert_allclose(study[effect].sel(outcome="y"), expected, rtol=0, atol=1e-8)
        if case == "forest":  # its propensity is so poor that the bounds here fall back to a safer scale
            continue

        bounds = study.cde.sensitivity(cf_y=0.1, cf_d=0.05, correlation=0.8, effect=effect).sel(outcome="y")
        theirs = model.sensitivity_analysis(cf_y=0.1, cf_d=0.05, rho=0.8).sensitivity_params
        for side in ("lower", "upper"):
            assert bounds[side].item() == pytest.approx(theirs["theta"][side][0], abs=1e-8)
        assert bounds.robustness_value.item() == pytest.approx(theirs["rv"][0], abs=1e-4)


def test_hajek_is_its_normalised_weighting(frame, quick):
    study = quick(frame, folds=3, form="hajek")
    model = peer(frame, study.fold.values, LEARNERS["linear"], normalize_ipw=True)
    np.testing.assert_allclose(study.ate[0, :2], [model.coef[0], model.se[0]], rtol=0, atol=1e-8)


def test_the_propensity_serves_doubleml(trial):
    roles = doubleml.DoubleMLData(trial[["wage", "d", "confounder", "predictor", "noise"]], "wage", "d")
    model = doubleml.DoubleMLIRM(roles, LinearRegression(), KernelPropensity(), draw_sample_splitting=False)
    even, odd = np.arange(0, 300, 2), np.arange(1, 300, 2)
    model.set_sample_splitting([(even, odd), (odd, even)]).fit()
    assert abs(model.coef[0] - 3000) < 3 * model.se[0]
    assert np.corrcoef(model.predictions["ml_m"].ravel(), trial["confounder"])[0, 1] > 0.8
