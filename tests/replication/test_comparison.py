import numpy as np
import pytest
from scipy.stats import chi2_contingency

from distcde.errors import InputError
from distcde.replication.cells import PROCEDURES, TableCell, choose_cells
from distcde.replication.compare import as_text, compare, published


def test_every_cell_has_the_papers_figure_except_those_that_it_omits():
    first_measure = {"screening": "all", "modified-cv": "exact", "cv": "exact"}
    cells = choose_cells(PROCEDURES)
    assert len(cells) == 3 * 9 * 4 * 3 + 4 * 3 * 4 * 3
    lacking = [cell for cell in cells if np.isnan(published(cell, first_measure.get(cell.procedure, "rmse")))]
    assert lacking == choose_cells(["cv"], sizes=[2000])


@pytest.mark.parametrize(
    ("cell", "measure", "printed"),
    [
        (("screening", "rho", 1, 250, 100), "all", 0.333),
        (("screening", "quantile-rho", 3, 250, 50), "xd1", 0.910),
        (("modified-cv", "quantile-rho", 1, 500, 100), "exact", 0.894),
        (("cv", "rho", 6, 1000, 20), "exact", 0.746),
        (("psi3", "rho", 4, 4000, 20), "bias", -0.002),
        (("psi2", "rho", 6, 500, 100), "coverage", 0.870),
    ],
)
def test_published_figures_are_found_under_their_cell(cell, measure, printed):
    assert published(TableCell(*cell), measure) == printed


@pytest.mark.parametrize(
    ("choice", "named"),
    [
        ({"procedures": ["psi1"], "designs": [1, 4]}, "design 1"),
        ({"procedures": ["screening"], "sizes": [250, 4000]}, "n 4000"),
        ({"procedures": ["cv", "psi3"], "sizes": [250]}, "procedure psi3"),
        ({"procedures": ["cv"], "rankings": ["quantile-rho"], "designs": [5]}, "cv"),
    ],
)
def test_no_part_of_a_request_is_silently_ignored(choice, named):
    with pytest.raises(InputError, match=f"no cell with .*{named}"):
        choose_cells(**choice)


def test_a_rate_is_compared_by_the_test_of_two_proportions():
    cell = TableCell("modified-cv", "rho", 1, 500, 100)
    table = compare({cell: [{"exact": hit} for hit in np.arange(200) < 150]})
    (row,) = table.itertuples()
    assert (row.ours, row.paper, row.replications) == (0.75, 0.894, 200)
    assert row.std_error == pytest.approx(np.sqrt(0.75 * 0.25 / 200))
    assert -row.gap == pytest.approx(np.sqrt(chi2_contingency([[150, 50], [894, 106]], correction=False)[0]))
    assert "0.750 ± 0.031 (0.894) *" in as_text(table)


def test_perfect_rates_have_no_gap():
    table = compare({TableCell("screening", "rho", 1, 2000, 20): [{"all": True}] * 5})
    assert table.gap.tolist() == [0]
    assert "1.000 ± 0.000 (1.000)\n" in as_text(table)


def effects_table(errors, failures=0):
    scores = [{"error": error, "length": 2 + error, "coverage": abs(error) < 1} for error in errors]
    scores = [{"failed": False, **each} for each in scores] + [{"failed": True}] * failures
    return compare({TableCell("psi3", "rho", 4, 500, 20): scores}).set_index("measure")


def test_monte_carlo_errors_of_effects_match_the_spread_over_runs():
    tables = [effects_table(errors) for errors in np.random.default_rng(0).normal(0.6, 0.8, (60, 200))]
    ours = np.array([table.ours for table in tables])
    assert list(tables[0].index) == ["bias", "rmse", "length", "coverage", "failed"]
    np.testing.assert_allclose(ours.mean(axis=0), [0.6, 1.0, 2.6, 0.669, 0], atol=0.02)
    np.testing.assert_allclose(tables[0].std_error, ours.std(axis=0), rtol=0.25)


def test_an_undefined_estimate_is_not_averaged_away():
    assert effects_table([0.1, np.nan, 0.3]).ours[["bias", "rmse", "length"]].isna().all()


def test_replications_without_an_estimate_are_counted_apart():
    table = effects_table([0.1, 0.3, 2.0], failures=1)
    assert table.ours[["bias", "coverage", "failed"]].tolist() == pytest.approx([0.8, 2 / 3, 0.25])
    assert table.replications.tolist() == [3, 3, 3, 3, 4]
    assert effects_table([], failures=2).ours.dropna().to_dict() == {"failed": 1}
