import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distcde
from distcde.report.summary import summarize, words

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")


def prose(result, **options):
    return " ".join(str(summarize(result, **options)).split())


@pytest.mark.parametrize("name", ["ranked", "fit", "paper_fit", "empty_fit", "hostile_fit", "study"])
def test_a_summary_is_standard_json_and_survives_saving(name, request, tmp_path):
    result = request.getfixturevalue(name)
    summary = result.cde.summary()
    record = json.loads(json.dumps(summary.to_dict(), allow_nan=False))
    assert record["result"] == result.attrs["result"]
    assert record["warnings"] == result.cde.diagnostics["warnings"]
    distcde.save(result, tmp_path / "result.nc")
    again = distcde.load(tmp_path / "result.nc").cde.summary()
    assert (str(again), again.to_dict()) == (repr(summary), record)


def test_a_screen_lists_the_top_of_the_ranking(ranked):
    frame = summarize(ranked, top=4).to_frame()
    pd.testing.assert_series_equal(
        frame["screen_p_value"], ranked["screen_p_value"].to_series().nsmallest(4), check_index_type=False
    )
    assert frame["rank"].tolist() == [1, 2, 3, 4]
    assert f"{int((ranked['screen_q_value'] <= 0.05).sum())} covariates are related to y given w" in prose(
        ranked
    )
    assert "Set aside (constant): constant." in prose(ranked)


def test_a_fit_says_why_each_covariate_is_in_or_out(fit):
    frame = fit.cde.summary().to_frame()
    assert set(frame.index[frame["selected"]]) == {"a", "b"}
    assert "matters" in frame.loc["a", "reason"]
    assert "adds too little" in frame.loc["twin", "reason"]
    assert frame.loc["a", "bandwidth"] == fit["bandwidth"].sel(regressor="a")
    assert f"Each of the other 13 is out because {fit.cde.diagnostics['reason_for_the_rest']}" in prose(fit)


def test_the_pool_is_listed_however_few_are_asked_for(paper_fit):
    assert set(summarize(paper_fit, top=1).to_frame().index) == set(paper_fit.cde.diagnostics["pool"])


def test_an_empty_selection_is_said(empty_fit):
    assert "Selected nothing from 2 candidates. The estimate is the same for every row." in prose(empty_fit)


def test_dense_dependence_is_said(fit):
    dense = fit.assign_attrs(diagnostics=json.dumps(fit.cde.diagnostics | {"dense": True}))
    assert "dense, not sparse" in prose(dense)
    assert "dense" not in prose(fit)


def test_anchors_and_dropped_rows_are_said(data, ranked):
    gappy = data[["y", "a", "noise0"]].assign(a=data["a"].mask(data.index < 7))
    text = prose(distcde.screen(gappy, "y", anchors=32, missing="drop"))
    assert "32 anchor rows of 233" in text
    assert "± s.e." in text
    assert "Dropped 7 of 240 rows" in text
    assert "anchor" not in prose(ranked)


def test_a_wide_result_gives_a_short_summary(wide):
    summary = wide.cde.summary()
    assert "Selected 2 of 100,023 candidates" in str(summary)
    assert len(str(summary)) + len(summary._repr_html_()) + len(json.dumps(summary.to_dict())) < 15_000


def test_names_that_are_numbers(data):
    frame = data[["y", "a", "noise0"]].set_axis([0, 1, "2b"], axis="columns")
    summary = distcde.fit_density(frame, 0, tune=False).cde.summary()
    assert summary.to_frame()["selected"].tolist() == [True, False]
    assert "matters" in summary.to_frame()["reason"].iloc[0]


def test_the_users_text_stays_text(hostile_fit):
    summary = hostile_fit.cde.summary()
    assert "&lt;script&gt;alert(1)" in summary._repr_html_()
    assert "<script" not in summary._repr_html_()
    assert r"red\x1b[31m\nline" in str(summary)
    assert "\x1b" not in str(summary)
    assert max(map(len, str(summary).splitlines())) <= 105
    assert "long " * 40 + "end" in summary.to_frame().index
    assert "Imputed the missing values of 1 column." in str(summary)


def test_the_tables_of_a_study_hold_its_numbers(study):
    summary = study.cde.summary()
    effects, groups = summary.to_frame(), summary.to_frame("groups")
    for outcome in ("wage", "job"):
        for effect in ("ate", "att", "atc", "ato"):
            np.testing.assert_array_equal(
                effects.loc[outcome, effect.upper()], study[effect].sel(outcome=outcome)
            )
        odd = study["group_ate"].sel(outcome=outcome, group="odd", statistic="estimate")
        assert groups.loc[(outcome, "odd"), "estimate"] == odd
    assert groups.loc[("job", "treated only"), "control"] == 0
    roles = summary.to_frame("roles")["role"]
    assert (roles["wage", "confounder"], roles["wage", "predictor"]) == ("both", "outcome only")
    assert summary.to_dict()["effects"][0]["estimate"] == study["ate"].values[0, 0]


def test_a_study_in_words(study):
    text, (estimate, _, low, high, _) = prose(study), study["ate"].sel(outcome="wage").values
    assert f"changes wage by {estimate:,.0f} (95% interval {low:,.0f} to {high:,.0f}). On average" in text
    for phrase in (
        "probability that job is yes",
        "left after trimming",
        "lacks an arm",
        "median of 2 repeats",
    ):
        assert phrase in text


def test_one_outcome_is_selected_with_a_list(study):
    assert "job" not in prose(study.sel(outcome=["wage"]))
    with pytest.raises(distcde.InputError, match=r"\.sel\(outcome=\['wage'\]\)"):
        study.sel(outcome="wage").cde.summary()


def test_an_evaluation_tells_a_miscalibrated_fit(fit, data):
    evaluation = fit.cde.evaluate(data.head(40).assign(y=data["y"] + 3), levels=0.9)
    summary = evaluation.cde.summary()
    assert "not calibrated" in str(summary)
    assert summary.to_frame().loc["log_score", "value"] == evaluation["log_score"]
    assert summary.to_frame("intervals").loc[0.9, "coverage"] == evaluation["coverage"].item()


def test_an_evaluation_of_classes_has_no_intervals(data):
    classes = distcde.fit_density(data[["b", "y"]], "b", tune=False)
    assert "intervals" not in classes.cde.evaluate(data.head(1)).cde.summary().to_dict()


@pytest.mark.parametrize(
    ("value", "scale", "text"),
    [
        (8123.4, 1234.0, "8,123"),
        (0.06512, 0.0151, "0.0651"),
        (-0.00001, 0.5, "0.000"),
        (0.9996, None, "1.00"),
        (2.5, 0.0, "2.50"),
        (2.5, np.nan, "2.50"),
        (1.234e-9, 1e-10, "1.234e-09"),
        (-np.inf, np.nan, "-inf"),
        (np.nan, 1.0, ""),
    ],
)
def test_numbers_are_rounded_by_their_error(value, scale, text):
    assert words.number(value, scale) == text


def test_bad_requests(fit):
    with pytest.raises(distcde.InputError, match="no distcde result"):
        summarize(xr.Dataset())
    with pytest.raises(distcde.InputError, match="`top` must be"):
        summarize(fit, top=0)
    with pytest.raises(distcde.InputError, match="must be one of 'covariates'"):
        summarize(fit).to_frame("effects")


@pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
def test_poor_overlap_is_said_once_and_the_headline_stays_the_chosen_effect():
    rng = np.random.default_rng(0)
    d = 1 * (np.arange(1200) < 150)
    age, pay = np.where(d, rng.uniform(20, 30, (2, 1200)), rng.uniform(18, 60, (2, 1200)))
    frame = pd.DataFrame({"age": age, "pay": pay, "d": d, "y": d + pay / 10 + rng.normal(size=1200)})
    study = distcde.estimate_ate(frame, "y", "d", folds=3)
    (warning,), summary = study.cde.diagnostics["warnings"], study.cde.summary()
    assert "support the effect on the treated (ATT)" in warning
    assert "exclude" not in warning
    assert summary.findings[0].startswith("On average, d = 1")
    assert "treated rows" not in warning
    for page in (prose(study), summary.html()):
        assert page.count("Poor overlap") == 1
        assert page.index("Poor overlap") < page.index("On average")
    assert distcde.estimate_ate(frame, "y", "d", folds=3, effect="att").cde.diagnostics["warnings"] == []


def test_roles_are_shown_as_what_was_found_with_its_evidence():
    push, luck, y = np.random.default_rng(0).normal(size=(3, 400))
    study = distcde.estimate_ate({"push": push, "d": push / 2 > luck, "y": y}, "y", "d", folds=2)
    text, roles = prose(study), study.cde.summary().to_frame("roles").loc["y"]
    assert roles.loc["push", "role"] == study.role.sel(covariate="push") == "treatment only"
    assert roles.loc["push", "treatment_p_value"] < 1e-6 < roles.loc["push", "outcome_p_value"]
    assert "push treatment only" in text
    assert "possible instrument" not in text
    assert "does not make it an instrument" in text
