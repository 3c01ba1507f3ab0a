import numpy as np
import pandas as pd
import pytest
from scipy.stats import false_discovery_control

import distcde
from distcde.data.preparation import prepare
from distcde.data.sweeps import follow
from distcde.datasets import simulate
from distcde.engine.runner import Runner
from distcde.selection import forward_steps, subsets
from distcde.selection.cut_offs import CutOffs
from distcde.selection.methods import PAPER
from distcde.selection.procedures import select
from distcde.selection.settings import Settings
from tests import reference

TRUTH = ["w", "xc1", "xc2", "xd1"]


def noise(n, p, seed=0):
    return pd.DataFrame(
        np.random.default_rng(seed).normal(size=(n, p + 1)), columns=["y", *(f"x{j}" for j in range(p))]
    )


def paper(data, response="y", **options):
    return distcde.fit_density(data, response, method="paper", **options)


def auto(data, response="y", **options):
    return distcde.fit_density(data, response, tune=False, **options)


@pytest.fixture(scope="module")
def data():
    return simulate(1, 700, 20, seed=1)


def test_each_subsets_cv_is_the_literal_criterion_at_its_best_constant():
    rows = simulate(1, 60, 6)
    fit = paper(rows, given="w", covariates=["xc1", "xd1"])
    assert len(fit.subset) == 4
    assert fit.subset_member.sel(regressor="w").all()
    assert fit.cv.item() == pytest.approx(fit.subset_cv.min().item())
    for members, found in zip(fit.subset_member.values, fit.subset_cv.values, strict=True):
        names = fit.regressor.values[members].tolist()
        kinds = ["discrete" if name == "xd1" else "continuous" for name in names]
        rate = 60 ** (-1 / (5 + kinds.count("continuous")))
        scores = []
        for c in (0.8, 1.06, 1.4, 1.85, 2.45):
            widths = [rate**2 if name == "xd1" else c * rows[name].std() * rate for name in names]
            h = c * rows.y.std() * rate
            scores.append(
                reference.cv(rows[names].to_numpy().T, kinds, widths, rows.y.to_numpy(), h, "gaussian")
            )
        assert min(scores) - 2e-3 <= found <= min(scores[1:]) + 1e-6


@pytest.mark.parametrize("kernel", ["gaussian", "gaussian4", "epanechnikov"])
@pytest.mark.filterwarnings("ignore:.*kernel window")
def test_the_paper_keeps_what_matters_and_smooths_out_the_rest(kernel):
    rows = noise(250, 5)
    rows["y"] += 2 * rows.x3
    fit = paper(rows, kernel=kernel, pool=2)
    assert fit.cde.selected[0] == "x3"
    assert len(fit.cde.selected) < len(fit.regressor) <= 3
    assert (np.isfinite(fit.bandwidth).values == fit.selected.sel(covariate=fit.regressor).values).all()


def test_the_pool_grows_until_one_is_smoothed_out(data):
    fit = paper(data, given="w", pool=1)
    assert sorted(fit.cde.selected) == TRUTH
    assert fit.regressor.values[1:].tolist() == fit.rho.to_series().nlargest(4).index.tolist()
    assert len({tuple(row) for row in fit.subset_member.values}) == len(fit.subset) == 16


def test_the_cut_off_rule_sets_the_pool_and_never_grows_it(data):
    rho = distcde.screen(data, "y", given="w", method="paper").rho.to_series().nlargest(3)
    constant = rho.iloc[1:].mean() / (700 ** (-2 / 6) * np.log(700))
    assert paper(data, given="w", threshold=constant).regressor.values.tolist() == ["w", *rho.index[:2]]
    assert paper(data, given="w", threshold=100.0).cde.selected == ["w"]


def test_without_refinement_the_whole_pool_stays(data):
    fit = paper(data, given="w", refine="none", pool=5)
    assert (fit.selected.sum(), len(fit.subset)) == (5, 0)


def test_w_stays_unless_it_may_be_refined():
    rows = noise(400, 3)
    rows["y"] += 2 * rows.x0
    assert paper(rows, given="x2").cde.selected == ["x2", "x0"]
    assert paper(rows, given="x2", refine_given=True).cde.selected == ["x0"]


def test_the_original_cv_does_at_least_as_well_as_any_subset():
    rows = simulate(1, 300, 6)
    rows["y"] = 2 * rows.xc1 + rows.xd1 + noise(300, 0).y / 2
    optimised, modified = paper(rows, refine="optimize", pool=3), paper(rows, pool=3)
    assert optimised.cv <= modified.cv + 1e-4
    assert {"xc1", "xd1"} <= set(optimised.cde.selected)
    assert optimised.bandwidth.sel(regressor="xc1") < 0.5


def test_the_grid_of_constants_extends_when_its_edge_wins():
    rows = noise(400, 2)
    rows["y"] = 0.02 * rows.y + np.sin(4 * rows.x0)
    assert paper(rows).cde.diagnostics["bandwidth_constant"] < 0.5


def test_a_large_pool_is_searched_greedily_with_a_warning(data):
    with pytest.warns(distcde.DistcdeWarning, match="searched greedily"):
        fit = paper(data, given="w", pool=subsets.MAX_EXHAUSTIVE + 2)
    assert sorted(fit.cde.selected) == TRUTH
    assert len(fit.subset) < 60


def test_auto_selects_and_says_why(data):
    rows = data.assign(proxy=data.xc1 + 0.7 * noise(700, 0).y)
    fit = auto(rows, given="w")
    reasons = fit.cde.diagnostics["reasons"]
    assert sorted(fit.cde.selected) == TRUTH
    assert "matters given the others" in reasons["xc1"]
    assert "related alone" in reasons["proxy"] or "too weak" in reasons["proxy"]
    np.testing.assert_allclose(fit.screen_q_value, false_discovery_control(fit.screen_p_value))
    assert "screen_p_value" not in distcde.screen(data, "y", method="paper", anchors=16)


def test_the_backward_check_drops_a_sum_of_two_true_covariates():
    rows = noise(800, 6)
    rows["y"] = rows.x0 + rows.x1 + rows.y / 2
    rows["total"] = rows.x0 + rows.x1 + 0.6 * rows.x5
    fit = auto(rows, exclude="x5")
    assert fit.screen_p_value.idxmin() == "total"
    assert sorted(fit.cde.selected) == ["x0", "x1"]


def test_a_later_pass_finds_a_column_that_the_shortlist_missed(monkeypatch):
    monkeypatch.setattr(forward_steps, "SHORTLIST", 1)
    rows = noise(500, 30)
    rows["y"] = 10 * rows.x0 + 0.5 * rows.x29 + rows.y
    assert auto(rows).cde.selected == ["x0", "x29"]


def test_passes_go_on_until_no_other_column_could_stay(monkeypatch):
    monkeypatch.setattr(forward_steps, "SHORTLIST", 1)
    rows = noise(500, 12)
    rows["y"] += rows.iloc[:, 1:8].sum(axis=1)
    assert sorted(auto(rows).cde.selected) == [f"x{j}" for j in range(7)]


@pytest.mark.filterwarnings("ignore:goal=")
def test_five_strong_covariates_are_all_selected_in_sixty_rows():
    rows = noise(60, 20)
    rows["y"] = rows.y / 10 + rows.iloc[:, 1:6] @ 0.6 ** np.arange(5)
    assert sorted(auto(rows).cde.selected) == [f"x{j}" for j in range(5)]


@pytest.mark.parametrize(("n", "alpha"), [(10, 0.04), (50, 0.15), (200, 0.3), (750, 0.1), (20_000, 0.04)])
def test_the_cut_offs_are_those_of_the_manual(n, alpha):
    found = CutOffs.of(n, 100, Settings())
    expected = np.array([3 * alpha, alpha, alpha / 15, min(alpha, 0.06)]) / 100
    np.testing.assert_allclose(np.exp([found.enter, found.stay, found.sure, found.any_effect]), expected)
    for tall, alpha_in_folds in ((False, 1), (True, 0.05)):
        in_folds = CutOffs.of(n, 100, Settings(liberal=True, tall=tall))
        np.testing.assert_allclose(np.exp([in_folds.enter, in_folds.stay]), alpha_in_folds / 100)


@pytest.mark.parametrize("options", [{}, {"anchors": 32}, {"refine": "optimize"}], ids=str)
def test_refinement_yields_its_requests_and_never_waits_for_the_workers(options):
    with Runner(progress=False) as runner, Runner(progress=False) as unable:
        unable.map = unable.reduce_each = None
        sample = prepare(runner, simulate(1, 200, 6), roles={"response": "y", "given": "w"})
        steps = select(unable, sample, sample.roles["response"][0], [], Settings(PAPER, **options))
        assert len(follow(runner, steps).refined.subset_cv)


def test_one_of_two_copies_is_selected():
    rows = noise(300, 3)
    assert auto(rows.assign(y=rows.y + rows.x1, twin=rows.x1)).cde.selected == ["x1"]


def test_dense_dependence_is_named_and_still_gives_a_sound_model():
    rows = noise(600, 11)
    rows["y"] += rows.iloc[:, 1:].sum(axis=1)
    with pytest.warns(distcde.DistcdeWarning, match="dense rather than sparse"):
        fit = distcde.fit_density(rows[:300], "y")
    judged = fit.cde.evaluate(rows[300:], levels=0.9)
    assert fit.cde.diagnostics["dense"]
    assert judged.log_score > -1.8
    assert 0.83 < judged.coverage.item() < 0.97


def test_a_binary_and_a_worded_response_are_selected_for():
    rows = noise(600, 8)
    latent = rows.pop("y") + 1.5 * rows.x2
    assert auto(rows.assign(d=latent > 0), "d").cde.selected == ["x2"]
    words = np.array(["b", "c", "a"])[np.digitize(latent, [-1, 1])]
    assert auto(rows.assign(d=words), "d").cde.selected == ["x2"]


def test_a_given_factor_with_more_levels_than_the_test_holds_is_named():
    rows = noise(450, 2).assign(county=pd.Categorical(np.arange(450) % 150))
    with pytest.warns(distcde.DistcdeWarning, match="cannot condition on all 150 levels of 'county'"):
        distcde.screen(rows, "y", given="county")


def test_an_explicit_pool_makes_auto_start_from_rho(data):
    fit = auto(data, given="w", pool=6)
    assert fit.cde.diagnostics["pool"] == fit.rho.to_series().nlargest(6).index.tolist()


def test_the_order_of_the_columns_changes_nothing(data):
    first, second = (auto(rows, given="w") for rows in (data, data.iloc[:, ::-1]))
    assert first.cde.selected == second.cde.selected
    np.testing.assert_allclose(first.screen_p_value, second.screen_p_value[::-1], rtol=1e-6)
    np.testing.assert_allclose(first.bandwidth, second.bandwidth)
