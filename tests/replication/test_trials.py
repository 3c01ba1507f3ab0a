import dask
import numpy as np
import pytest

import distcde
from distcde.datasets import simulate, true_effects
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.replication import trial
from distcde.replication.cells import TableCell, choose_cells, covariate_names
from distcde.replication.run import replicate
from distcde.replication.selection_trial import select_covariates

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")


def through_the_public_functions(frame, cell):
    options = {"given": "w", "covariates": covariate_names(cell.p), "method": "paper", "progress": False}
    options["reference"] = (0.25, 0.5, 0.75) if cell.ranking == "quantile-rho" else None
    response = "d" if "d" in frame else "y"
    if cell.procedure == "screening":
        return set(distcde.screen(frame, response, **options).rho.to_series().nlargest(4).index)
    refine = "optimize" if cell.procedure == "cv" else "subsets"
    fit = distcde.fit_density(frame, response, refine=refine, **options)
    return set(fit.covariate.values[fit.selected.values]) - {"w"}


@pytest.mark.parametrize(("design", "seed"), [(1, 0), (6, 1)])
def test_cells_that_share_work_select_what_a_user_would_get(design, seed):
    frame = simulate(design, 250, 100, seed)
    cells = choose_cells(["screening", "modified-cv"], designs=[design], sizes=[250])
    cells.append(TableCell("cv", "rho", design, 250, 50))
    found = [set(names) for names in select_covariates(frame, cells)]
    assert found == [through_the_public_functions(frame, cell) for cell in cells]
    assert len(set(map(frozenset, found))) > 2


@pytest.mark.parametrize("design", [1, 2, 3])
def test_the_first_columns_of_the_widest_sample_follow_the_narrower_design(design):
    narrow = simulate(design, 20_000, 20, seed=1)
    cut = simulate(design, 20_000, 100, seed=2)[["y", "w", *covariate_names(20)]]
    assert list(cut) == list(narrow)
    np.testing.assert_allclose(np.corrcoef(cut.T), np.corrcoef(narrow.T), atol=0.05)


def test_selections_are_scored_against_the_relevant_covariates(monkeypatch):
    true = ["xc1", "xc2", "xd1"]
    kept = [["xd1", "xc1", "xc7", "xd2"], true, true[:2], [*true, "xc3"]]
    monkeypatch.setattr(trial, "select_covariates", lambda frame, cells: kept)
    cells = [("screening", "rho", 1, 250, 20), *(("cv", "rho", 1, 250, p) for p in (20, 50, 100))]
    assert trial.run_trial(cells, 0) == [
        {"xc1": True, "xc2": False, "xd1": True, "all": False},
        {"exact": True, "missed": False, "needless": False},
        {"exact": False, "missed": True, "needless": False},
        {"exact": False, "missed": False, "needless": True},
    ]


def test_an_estimate_is_judged_against_the_effect_on_the_rows_that_it_kept():
    frame = simulate(5, 500, 100, seed=3)
    options = {"given": "w", "covariates": covariate_names(20), "method": "paper", "estimator": "psi4"}
    study = distcde.estimate_ate(frame, "y", "d", seed=3, progress=False, **options)
    estimate, _, low, high, _ = study.ate.values[0]
    kept = study.weight.values.ravel() > 0
    truth = true_effects(frame)[kept].mean()
    assert 0 < kept.sum() < 250
    expected = {"error": estimate - truth, "length": high - low, "coverage": low <= truth <= high}
    assert trial.run_trial([("psi4", "rho", 5, 500, 20)], 3) == [pytest.approx(expected | {"failed": False})]


def test_an_estimate_that_is_refused_does_not_end_the_run(monkeypatch):
    def refuse(*_):
        raise InputError("No overlap")

    monkeypatch.setattr(trial, "paper_estimate", refuse)
    assert trial.run_trial([("psi1", "rho", 4, 500, 100)], 0) == [{"failed": True}]


def test_a_cell_alone_on_worker_processes_repeats_its_part_of_a_larger_run(client):
    cells = choose_cells(["screening", "modified-cv"], designs=[4], sizes=[250])
    alone = replicate(Runner(False), [cells[3]], 3, seed=1)[cells[3]]
    with dask.config.set(scheduler="synchronous"):
        together = replicate(Runner(False), cells, 4, seed=1)[cells[3]]
    assert alone == together[:3]
