import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

import distcde
from distcde.report.plots.canvas import off_screen
from distcde.report.plots.study_plots import love
from tests.density.responses import fitted


def row_names(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


def line(ax, label):
    (found,) = [each for each in ax.lines if each.get_label().strip() == label]
    return found


def test_screening_marks_the_pool_at_its_rho(paper_fit, ax):
    assert paper_fit.cde.plot.screening(ax=ax) is ax
    rho, names = paper_fit["rho"].to_series(), row_names(ax)
    assert names == [*rho.nlargest(15).index, "the other 8"]
    marked = []
    for label in ("selected", "pool, smoothed out"):
        x, rows = line(ax, label).get_data()
        marked.append({names[row] for row in rows})
        np.testing.assert_array_equal(x, rho[[names[row] for row in rows]])
    assert marked == [set(paper_fit.cde.selected), set(paper_fit.cde.diagnostics["pool"]) - marked[0]]


def test_screening_stays_small_and_keeps_a_selected_covariate_of_low_rank(wide, ax):
    sunk = wide.assign(
        {key: wide[key].where(wide["covariate"] != "b", 0.0) for key in ("rho", "screen_evidence")}
    )
    sunk.cde.plot.screening(ax=ax)
    assert row_names(ax)[-2:] == ["b (rank 100,023)", "the other 100,008"]
    assert sum(len(each.get_xdata()) for each in ax.lines) < 1500


def test_refinement_names_subsets_by_their_change(paper_fit, ax):
    paper_fit.cde.plot.refinement(top=100, ax=ax)
    values = {
        row_names(ax)[row]: cv for each in ax.lines[:2] for cv, row in zip(*each.get_data(), strict=True)
    }
    assert values["chosen"] == paper_fit["subset_cv"].min()
    without_a = paper_fit["in_model"] & (paper_fit["regressor"] != "a")
    subset = (paper_fit["subset_member"] == without_a).all("regressor")
    assert values["without a"] == paper_fit["subset_cv"][subset].item()


def test_curves_are_the_densities_of_the_rows(fit, data, ax):
    fit.cde.plot.density(data.iloc[[3, 8]], ax=ax)
    grid, heights = line(ax, "row 8").get_data()
    np.testing.assert_allclose(heights, fit.cde.pdf(data.iloc[[8]], grid)[0])
    assert np.trapezoid(heights, grid) > 0.98


def test_default_curves_run_from_low_to_high(fit, ax):
    fit.cde.plot.density(ax=ax)
    means = [np.average(each.get_xdata(), weights=each.get_ydata()) for each in ax.lines]
    assert len(means) == 5
    assert means == sorted(means)


def test_a_fit_with_no_regressor_has_one_curve(empty_fit, ax):
    assert len(empty_fit.cde.plot.density(ax=ax).lines) == 1


@pytest.mark.parametrize(("at", "level"), [(None, "low"), ({"b": "high"}, "high")])
def test_the_fan_is_the_quantiles_at_the_held_values(fit, data, ax, at, level):
    fit.cde.plot.density(along="a", at=at, levels=0.8, ax=ax)
    a, median = line(ax, "median").get_data()
    rows = pd.DataFrame({"a": a, "b": level, "w": data["w"].quantile(0.5, "lower")})
    quantiles = fit.cde.quantile(rows, [0.1, 0.5, 0.9]).values
    np.testing.assert_allclose(median, quantiles[:, 1])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([band.min(), band.max()], [quantiles.min(), quantiles.max()])
    assert f"b = {level}" in ax.get_title("left")


def test_the_fan_along_a_category_names_its_levels(fit, ax):
    fit.cde.plot.density(along="b", ax=ax)
    names = [text.get_text() for text in ax.get_xticklabels()]
    medians = dict(zip(names, line(ax, "median").get_ydata(), strict=True))
    assert medians["high"] > medians["low"] + 1


def test_a_binary_response_shows_its_later_level_whichever_comes_first(data, ax):
    frame = pd.DataFrame({"a": data["a"], "up": data["y"] > 0}).sort_values("up", ascending=False)
    distcde.fit_density(frame, "up", tune=False).cde.plot.density(along="a", ax=ax)
    shares = line(ax, "up = True").get_ydata()
    assert shares[0] < 0.5 < shares[-1]


def test_the_fan_warns_outside_the_training_range(fit, ax):
    with pytest.warns(distcde.DistcdeWarning, match="outside the training range"):
        fit.cde.plot.density(along="a", at={"w": 9.0}, ax=ax)


@pytest.mark.parametrize("along", [None, r"$\frac{$"])
def test_names_are_neither_mathtext_nor_latex_nor_hidden(hostile_fit, along):
    with matplotlib.rc_context({"text.usetex": True}):
        ax = hostile_fit.cde.plot.density(along=along, ax=Figure().add_subplot())
        ax.figure.draw_without_rendering()
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert len(legend) >= 3
    assert along is None or "_y = _low" in legend


def test_pit_of_a_fit_and_of_its_evaluation_agree(fit, data):
    evaluation = fit.cde.evaluate(data.head(40))
    expected = np.histogram(evaluation["pit"], 5, (0, 1), density=True)[0]
    for plots, new in ((evaluation.cde.plot, None), (fit.cde.plot, data.head(40))):
        ax = plots.pit(new, bins=5, ax=Figure().add_subplot())
        np.testing.assert_allclose([bar.get_height() for bar in ax.containers[0]], expected)


def test_overlap_shows_every_row_of_each_arm(study, ax):
    study.cde.plot.overlap(ax=ax)
    treated, control = (patch.get_data() for patch in ax.patches)
    np.testing.assert_allclose([treated.values.sum(), control.values.sum()], [1, -1])
    assert treated.values @ treated.edges[1:] > -control.values @ control.edges[1:]
    assert line(ax, "trimmed beyond").get_xdata()[0] == 0.05


def test_the_love_plot_shows_the_balance_table(study, trial, ax):
    study.cde.plot.balance(trial, effect="att", ax=ax)
    table = abs(
        study.cde.balance(trial, effect="att").sel(covariate=row_names(ax))[["smd_before", "smd_after"]]
    )
    assert row_names(ax)[0] == "confounder"
    np.testing.assert_allclose(line(ax, "as observed").get_xdata(), table["smd_before"])
    np.testing.assert_allclose(line(ax, "weighted, ATT").get_xdata(), table["smd_after"])


def test_the_forest_of_one_outcome_has_its_effects_and_groups(study, ax):
    study.cde.plot.effects("job", ax=ax)
    spans = dict(zip(row_names(ax), (each.get_xdata() for each in ax.lines[::2]), strict=False))
    limits = study.sel(outcome="job", statistic=["ci_lower", "ci_upper"])
    np.testing.assert_array_equal(spans["the treated (ATT)"], limits["att"])
    np.testing.assert_array_equal(spans["group = odd"], limits["group_ate"].sel(group="odd"))
    assert "lacks an arm" in [text.get_text() for text in ax.texts]
    assert ax.get_xlabel() == "change in P(job = yes)"


def test_the_forest_of_several_outcomes_has_one_effect(study):
    ax = study.cde.plot.effects(effect="ato")
    assert pyplot.gcf() is ax.figure
    pyplot.close(ax.figure)
    assert row_names(ax) == ["wage", "job"]
    assert [panel.lines[1].get_xdata() for panel in ax.child_axes] == list(study["ato"].values[:, 0])
    assert np.ptp(ax.child_axes[1].get_xlim()) < 1 < 1000 < np.ptp(ax.child_axes[0].get_xlim())


def test_the_balance_plot_always_shows_the_worst_covariate_after_weighting():
    sizes = {
        "smd_before": ("covariate", [1.0, 0.9, 0.8, 0.0]),
        "smd_after": ("covariate", [0.0, 0.0, 0.0, 0.3]),
    }
    table = xr.Dataset(sizes, {"covariate": list("abcd")}, {"effect": "ate"})
    assert row_names(love(table, off_screen, top=2)) == ["a", "d"]


@pytest.mark.parametrize(
    ("name", "plot", "options", "message"),
    [
        ("ranked", "density", {}, "needs a result of fit_density"),
        ("fit", "overlap", {}, "needs a result of estimate_ate"),
        ("fit", "screening", {"ax": "left"}, "one Matplotlib Axes"),
        ("fit", "density", {"along": "noise3"}, "does not use. Its regressors are"),
        ("fit", "density", {"along": "a", "at": {"b": "medium"}}, "training rows did not have"),
        ("fit", "density", {"along": "a", "at": {"a": 0}}, "other than `along`"),
        ("fit", "density", {"along": "a", "levels": 90}, "between 0 and 1"),
        ("fit", "density", {"at": {"a": 0}}, "Name its regressor"),
        ("fit", "density", {"new": {"a": [0.0] * 101, "b": ["low"] * 101, "w": [0.0] * 101}}, "Pass a few"),
        ("fit", "pit", {}, "rows that the fit has not seen"),
        ("study", "effects", {"outcome": "height"}, "must be among"),
        ("study", "effects", {"effect": "late"}, "`effect` must be one of"),
    ],
)
def test_a_bad_request_is_explained_and_leaves_no_figure(name, plot, options, message, request):
    before = pyplot.get_fignums()
    with pytest.raises(distcde.InputError, match=message):
        getattr(request.getfixturevalue(name).cde.plot, plot)(**options)
    assert pyplot.get_fignums() == before


def test_the_manhattan_plot_names_what_was_selected_and_no_weak_point():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(400, 150))).add_prefix("x")
    fit = distcde.fit_density(
        table.assign(y=table.x70 + table.x71 + rng.normal(size=400)), "y", tune=False, anchors=16
    )
    assert sorted(fit.cde.selected) == ["x70", "x71"]
    # A higher neighbour that was not selected, a clear peak elsewhere, and a discovery below the line.
    for name, height in {"x69": 62, "x70": 60, "x71": 59, "x20": 30, "x120": 3}.items():
        fit["screen_evidence"].loc[name], fit["screen_q_value"].loc[name] = height, 0.01
    assert [each.get_text() for each in fit.cde.plot.manhattan(top=2).texts] == ["x70", "x71"]
    assert {each.get_text() for each in fit.cde.plot.manhattan().texts} - {"x69"} == {"x70", "x71", "x20"}


@pytest.mark.parametrize("plot", ["manhattan", "qq"])
def test_p_value_plots_stay_light_and_keep_the_peaks(wide, paper_fit, plot, ax):
    heights = np.r_[wide.screen_evidence[:24], np.random.default_rng(0).exponential(1 / np.log(10), 100_000)]
    heights[5000] = 900
    p_values = {"screen_evidence": heights, "screen_q_value": 1.0 * (heights < 10)}
    getattr(wide.assign({key: ("covariate", each) for key, each in p_values.items()}).cde.plot, plot)(ax=ax)
    drawn = np.concatenate([each.get_ydata() for each in ax.lines])
    assert len(drawn) < 20_000
    assert drawn.max() == 900 < ax.get_ylim()[1]
    if plot == "qq":
        assert float(ax.get_title("left").split()[-1]) == pytest.approx(1, abs=0.02)
    else:
        assert "gene4976" in [each.get_text() for each in ax.texts]
    with pytest.raises(distcde.InputError, match="needs p-values"):
        getattr(paper_fit.cde.plot, plot)()


def test_a_point_mass_is_drawn_as_a_mass_beside_a_curve_that_keeps_to_the_bounds():
    cde = fitted("zeros").cde
    ax = cde.plot.density({"x": [0.5]})
    (curve,), (_, right) = ax.lines, ax.figure.axes
    assert right.collections[-1].get_offsets()[0, 1] == pytest.approx(cde.mass({"x": [0.5]}).item())
    assert 0 < curve.get_xdata().min() < curve.get_xdata().max() < cde.quantile({"x": [0.5]}, 0.999)
    assert min(ax.get_xticks()) == 0


@pytest.mark.parametrize("kind", ["count", "censored", "heaped hours", "inner heap"])
@pytest.mark.slow
def test_every_kind_of_response_has_a_report(kind, tmp_path):
    assert fitted(kind).cde.report(tmp_path / "page.html").read_text("utf-8").count("<img") == 2


def test_counts_are_drawn_at_whole_numbers():
    cde = fitted("count").cde
    numbers, heights = cde.plot.density({"x": [0.5]}).lines[0].get_data()
    np.testing.assert_allclose(heights, cde.mass({"x": [0.5]}).sel(atom=numbers)[0])


def test_rows_that_count_several_times_are_drawn_once(data, ax):
    counted = data[["y", "a"]].head(60).assign(times=6)
    distcde.fit_density(counted, "y", frequencies="times", tune=False).cde.plot.density(ax=ax)
    assert len(ax.lines) == len(ax.get_legend().get_texts()) == 5
