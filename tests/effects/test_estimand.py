"""The estimand that docs/architecture.md adds gets folds, clusters, repeats and groups for nothing."""

import re
from pathlib import Path

import doubleml
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from distcde.api.effect_options import study_design
from distcde.data.sample import prepare
from distcde.effects.estimation import Estimation, plan_fitting
from distcde.effects.subjects import read_subjects
from distcde.engine.runner import Runner
from distcde.selection.settings import Settings


@pytest.fixture
def table(draw):
    frame, rng = draw(600).rename(columns={"d": "offered"}), np.random.default_rng(1)
    keen = rng.normal(size=600)
    d = 1 * (2 * frame.offered + keen > 1)
    return frame.assign(
        d=d, y=frame.confounder + keen + 3 * d, site=np.arange(600) % 60, half=np.arange(600) % 2
    )


def fitted(table, roles=None, **options):
    page, names = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text("utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    roles = {"treatment": "d", "outcome": "y", "given": (), "instrument": "offered"} | (roles or {})
    with Runner() as runner:
        sample = prepare(runner, table, roles=roles, covariates=["confounder", "instrument", "noise"])
        late = names["Late"](sample.roles["instrument"][0])
        design = study_design(Settings(), **options)
        subjects = read_subjects(sample, None, design)
        return late, Estimation.run(runner, plan_fitting(sample, subjects, design, [late]))


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:The inplace keyword")
def test_it_equals_doublemls(table):
    late, found = fitted(
        table, propensity_model=LogisticRegression(), outcome_model=LinearRegression(), folds=3
    )
    folds, (scored,) = found.fitting.folds[0], found.repeats
    learners = LinearRegression(), LogisticRegression(), LogisticRegression()
    peer = doubleml.DoubleMLIIVM(doubleml.DoubleMLData(table, "y", "d", z_cols="offered"), *learners)
    peer.set_sample_splitting([(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(3)])
    (g0, g1), (r0, r1), (m,) = (
        scored.predicted[name][0, :, :, None] for name in ("outcome", "uptake", "offer")
    )
    peer.fit(external_predictions={"d": {"ml_g0": g0, "ml_g1": g1, "ml_r0": r0, "ml_r1": r1, "ml_m": m}})
    np.testing.assert_allclose(found.statistics(late)[0, :2], [peer.coef[0], peer.se[0]], atol=1e-8)


def test_it_finds_the_effect_in_each_group_with_clusters_and_repeats(table):
    late, found = fitted(table, {"cluster": "site", "by": "half"}, folds=2, repeats=2)
    statistics = np.vstack([found.statistics(late), found.by_group(late)[0][0]])
    assert np.all(np.abs(statistics[:, 0] - 3) < 3 * statistics[:, 1])
    assert statistics[0, 1] < statistics[1:, 1].min() < 0.5
