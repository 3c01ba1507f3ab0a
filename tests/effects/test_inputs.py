"""Treatments, outcomes and covariates as people really code them."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeClassifier

import distcde
from distcde import DistcdeWarning, InputError
from distcde.results.variables import diagnostics_of


def test_every_coding_of_the_treatment_gives_the_same_study(frame, quick):
    d = frame.d
    expected = quick(frame).ate
    codings = [
        (d == 1, None),
        (d.astype(float), None),
        (d.map({0: "no", 1: "Yes"}), None),
        (d.map({0: "FALSE", 1: "TRUE"}), None),
        (d.astype(str).astype("category"), None),
        (2 - d, 1),
        (2 - d, "1"),
        (d.map({0: "usual", 1: "new"}), "new"),
    ]
    for coded, treated in codings:
        np.testing.assert_array_equal(quick(frame.assign(d=coded), treated=treated).ate, expected)
    flipped = quick(frame, treated=0, folds=1)
    assert diagnostics_of(flipped)["arms"] == {"control": 1, "treated": 0}
    np.testing.assert_allclose(flipped.att[0, 0], -quick(frame, folds=1).atc[0, 0], rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda f: {"d": f.d + 1},
            {},
            "levels 1 and 2. Say which of them is treated: treated=1 or treated=2",
        ),
        (lambda f: {"d": f.d.map({0: "a", 1: "b"})}, {}, "treated='a' or treated='b'"),
        (lambda f: {"d": f.d + 1}, {"treated": 0}, "no level 0. Give `treated` as one of 1, 2"),
        (lambda f: {"d": f.index % 3}, {"treated": 1}, "'d', the `treatment`, has 3 levels"),
        (lambda f: {"d": f.index < 2}, {}, "The arm 'd' = True has only 2 rows"),
        (lambda f: {"d": 1}, {}, "'d', the `treatment`, is constant"),
        (lambda f: {"d": f.d.where(f.index > 2)}, {}, r"'d' \(3\).*missing="),
        (lambda f: {"y": np.resize(list("abc"), 240)}, {}, "'y', an `outcome`, has 3 categories"),
        (lambda f: {"y": f.y.where(f.index < 5, 0)}, {"winsorize": (0.1, 0.9)}, "the one value 0"),
        (lambda f: {"c": f.d}, {"cluster": "c"}, "has only 1 cluster;"),
        (lambda f: {"x": 5 - 3 * f.d}, {}, r"'x' gives away the treatment 'd'.*exclude=\['x'\]"),
        (lambda f: {"x": f.d.map({0: "cps", 1: "nsw"})}, {"method": "paper"}, "'x' gives away the treatment"),
        (lambda f: {"x": f.d}, {"given": "x"}, "'x' gives away the treatment"),
        (lambda f: {"x": np.exp(f.y)}, {}, "'x' gives away the outcome 'y'"),
        (lambda f: {"x": f.y / 1000}, {"method": "paper"}, "'x' gives away the outcome 'y'"),
        (lambda f: {"x": f.y, "y": f.y > 0}, {}, "'x' gives away the outcome 'y'"),
    ],
)
def test_unusable_columns_are_refused_by_name(frame, change, options, message):
    with pytest.raises(InputError, match=message):
        distcde.estimate_ate(frame.assign(**change(frame)), "y", "d", **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: {"noise": f.y + f.noise / 20}, "'noise' nearly copies the outcome 'y'"),
        (lambda f: {"noise": f.d ^ (f.index < 4)}, "'noise' nearly copies the treatment 'd'"),
        (
            lambda f: {"noise": f.d * (f.noise > 0)},
            r"Poor overlap: \d+ of \d+ treated rows have .* values of 'noise'.* leave it out with `exclude`",
        ),
        (lambda f: {"noise": f.y - 5 * f.predictor}, "predict outcome 'y' almost exactly"),
        (lambda f: {"y": f.y + 400 * (f.index == 17)}, "One row, labelled 17, carries"),
        (lambda f: {"d": f.index % 20 == 0}, "'d' = True has only 12 rows"),
        (lambda f: {"y": np.where(f.y > 0, "dead", "alive")}, "counts 'dead' as 1 and 'alive' as 0"),
    ],
)
def test_doubtful_columns_are_warned_of(frame, quick, change, message):
    with pytest.warns(DistcdeWarning) as caught:
        study = quick(frame.assign(**change(frame)))
    messages = diagnostics_of(study)["warnings"]
    assert [str(each.message) for each in caught if each.category is DistcdeWarning] == messages
    assert pd.Series(messages).str.contains(message).any()


def test_regions_with_one_arm_are_counted_or_refused(frame, quick):
    x = frame.confounder
    frame = frame.assign(d=np.where(abs(x) > 1, x > 1, frame.d))
    beyond = (x > x[frame.d == 0].max()).sum(), (x < x[frame.d == 1].min()).sum()
    with pytest.warns(DistcdeWarning) as caught:
        distcde.estimate_ate(frame, "y", "d", folds=2)
    (message,) = (str(each.message) for each in caught if "overlap" in str(each.message))
    alone = re.search(
        r"(\d+) of \d+ treated rows .*; (\d+) of .* values of 'confounder'.*effect='ato'", message
    )
    assert all(0 <= int(found) - count < 15 for found, count in zip(alone.groups(), beyond, strict=True))

    certain = DecisionTreeClassifier()
    with pytest.raises(InputError, match="No overlap: only 0 treated and 0 control rows are left"):
        quick(frame, propensity_model=certain, trim=(0.1, 0.9))
    with pytest.raises(InputError, match=r"infinite weight\. Bound the propensity with `clip`"):
        quick(frame, propensity_model=certain, clip=(0, 1))
    with pytest.warns(DistcdeWarning) as caught:
        assert quick(frame, propensity_model=certain).cde.diagnostics["counts"]["extreme"] == 240
    assert any("Poor overlap" in str(each.message) for each in caught)
    assert not any("The data support" in str(each.message) for each in caught)


def test_sorted_rows_and_a_ragged_index_give_a_valid_estimate(frame, quick):
    frame = frame.sort_values("d").set_axis(np.arange(240) // 2 * 7)
    study = quick(frame, folds=4)
    assert np.ptp(pd.crosstab(study.fold.values, frame.d.to_numpy()).to_numpy(), axis=0).max() <= 1
    assert abs(study.ate[0, 0] - 2) < 3 * study.ate[0, 1] < 1
    np.testing.assert_array_equal(study.obs_label, frame.index)
    np.testing.assert_array_equal(study.obs, np.arange(240))


@pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
@pytest.mark.parametrize("model", ["stack", "kernel", "mlp"])
def test_awkward_covariates_and_a_rare_outcome_give_finite_effects(draw, model):
    frame = draw(100)
    frame = frame.assign(
        amount=np.where(frame.index < 15, np.exp(frame.noise), 0),
        once=frame.index == 3,
        level=np.where(frame.index == 5, "rare", np.resize(["a", "b", "c"], 100)),
        constant=1,
        event=frame.index == 8,
    )
    options = {"propensity_model": model, "outcome_model": model, "given": ["amount", "once", "level"]}
    study = distcde.estimate_ate(frame, ["y", "event"], "d", folds=2, **options)
    assert np.isfinite(study.ate).all()
    assert (study.role.sel(covariate="constant") == "set aside").all()


def test_labels_of_an_unordered_covariate_do_not_matter(frame, quick):
    codes = np.digitize(frame.confounder, [-0.5, 0.5])
    studies = [
        quick(frame.assign(confounder=np.array(labels)[codes]), kinds={"confounder": "unordered"})
        for labels in ([0, 1, 2], [9000, 10, 500], list("zax"))
    ]
    assert len({study.ate.values.tobytes() for study in studies}) == 1
