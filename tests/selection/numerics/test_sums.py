"""The parts of the dependence test, each beside its formula written out or an outside reference."""

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import beta, chi2, f, linregress, norm
from sklearn.linear_model import LogisticRegression

from distcde.kernels.jit import read_only
from distcde.kernels.kinds import Kind
from distcde.kernels.row_design import INDEPENDENT, RowDesign
from distcde.selection.numerics.basis import Basis, Profile, smooth_basis
from distcde.selection.numerics.bin_sums import bin_sums
from distcde.selection.numerics.bins import PARTS, Bins
from distcde.selection.numerics.candidate_side import CandidateSide
from distcde.selection.numerics.contrasts import HISTOGRAM_BINS, ContrastMoments, contrast_sums, histogram_bin
from distcde.selection.numerics.glm import newton, sparse_fits
from distcde.selection.numerics.null_model import Hypothesis, NullModel, ResponseVectors
from distcde.selection.numerics.probe_statistics import ProbeStatistics
from distcde.selection.numerics.response_side import ResponseSide, Target
from distcde.selection.numerics.saddlepoint import Laws, saddlepoint_deviates
from distcde.selection.numerics.tails import UNLIMITED, combine, log_f_tail
from distcde.selection.numerics.tile import ResponseTile
from tests.selection.numerics.test_dependence import measure

N = 1300
DESIGNS = {
    "plain": INDEPENDENT,
    "weights": RowDesign(1.0 + np.arange(N) % 3),
    "clusters": RowDesign(1.0 + np.arange(N) % 3, np.arange(N) % 40),
    "time": RowDesign(None, np.arange(N) // 50, np.arange(N) % 50 / 50),
}


class Case:
    """Every kind of column, and the model of a response that depends on some."""

    def __init__(self, design, dtype=np.float64):
        rng = np.random.default_rng(0)
        z, x = rng.normal(size=(2, N)), rng.normal(size=(3, N))
        calls, gaps = rng.binomial(2, 0.3, N), np.where(rng.random(N) < 0.1, np.nan, 0)
        columns = [
            x[0] + z[0],
            x[1] + gaps,
            calls,
            calls + gaps,
            np.maximum(x[2], 1),
            np.minimum(x[2], 0),
            rng.poisson(3, N) - 2,
            np.arange(N) < 3,
        ]
        self.block = read_only(np.array(columns, dtype))
        y = z[0] + x[0] * z[1] / 4 + calls / 4 + np.exp(z[1] / 3) * rng.normal(size=N)
        hypothesis = Hypothesis.of(Target(y, Kind.CONTINUOUS, z, np.zeros(2, int), DESIGNS[design]))
        self.rows, self.design = ResponseVectors(ResponseSide(hypothesis.target)), hypothesis.target.design
        self.null = NullModel(self.rows.pilot(), self.rows.sums(hypothesis.units), hypothesis)
        self.tile, self.bins = ResponseTile(self.null, self.rows), Bins.of(self.block)
        self.sums = bin_sums(self.tile, self.block, self.bins, 1)
        self.weights, self.basis = self.design.case_weights(N), self.rows.side.basis

    def codes(self, column):
        """−1 in a gap."""
        values = self.block[column]
        return np.where(np.isnan(values), -1, np.searchsorted(self.bins.edges[column, 1:], values))

    def line(self, column):
        return np.nan_to_num((self.block[column] - self.bins.centres[column]) / self.bins.units[column])

    def on_rows(self, column, functions):
        values = functions[..., self.codes(column)] + functions[..., -1:] * self.line(column)
        return values * (self.codes(column) >= 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("design", ["plain", "weights"])
def test_the_sums_in_bins_are_products_with_their_indicators(design, dtype):
    case = Case(design, dtype)
    matrix, (by_bin, moments, fine, _) = np.hstack(list(case.tile.panels)).astype(float), case.sums
    for column in range(len(case.block)):
        marks, line = case.codes(column) == np.arange(case.bins.size)[:, None], case.line(column)
        np.testing.assert_allclose(by_bin[column], np.vstack([marks, line]) @ matrix, rtol=1e-4, atol=2e-3)
        expected = marks @ np.array([np.ones(N), case.weights * line, case.weights * line**2]).T
        np.testing.assert_allclose(moments[column], expected, rtol=1e-5, atol=1e-5)
    edges = case.bins.edges[0]
    parts = np.minimum(
        np.interp(case.block[0], edges, PARTS * np.arange(len(edges))).astype(int),
        PARTS * case.codes(0) + PARTS - 1,
    )
    np.testing.assert_allclose(fine[0, 0, 0], np.bincount(parts, case.tile.errors[0]), atol=1e-4)


def test_a_heap_has_a_bin_of_its_own_wherever_it_lies():
    x = np.random.default_rng(1).normal(size=2000)
    for heaped in (np.maximum(x, 0.5), np.minimum(x, -2.7), np.where(np.abs(x) < 1, 0, x)):
        bins = Bins.of(read_only(heaped[None]))
        codes = np.searchsorted(bins.edges[0, 1:], heaped)
        assert np.array_equal(codes == codes[heaped == bins.centres[0]][0], heaped == bins.centres[0])
        assert np.mean(heaped == bins.centres[0]) > 0.6


@pytest.mark.parametrize("design", ["plain", "weights"])
def test_a_rough_statistic_is_the_r_squared_of_a_regression(design):
    case = Case(design)
    side = CandidateSide(case.null, case.bins, case.sums, False)
    scores, root = ProbeStatistics(side), np.sqrt(case.weights)
    for column in range(len(case.block)):
        features = case.basis.left(case.on_rows(column, side.features[column]))
        gram = (features[1:] * case.weights) @ features[1:].T
        np.testing.assert_allclose(gram, np.diag(1.0 * side.alive[column, 1:]), atol=1e-4)
        for at, probe in enumerate(case.null.probes):
            if isinstance(probe.terms, slice) and len({feature for feature, _ in probe.vectors}) == 1:
                vectors = case.basis.left(
                    case.rows.values[[case.null.places[each] for each in probe.vectors]]
                )
                explained = np.linalg.qr((vectors * root).T)[0].T @ (features[probe.terms] * root).T
                own = case.rows.side.left[probe.vectors[0][0]] ** 2
                by_weights = (own @ case.weights**2) / (own @ case.weights)
                expected = np.sum(explained**2) * (N - len(case.basis)) / by_weights
                assert scores.homoscedastic[column, at] == pytest.approx(expected, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_contrasts_sums_are_those_of_its_terms(design):
    case = Case(design)
    side = CandidateSide(case.null, case.bins, case.sums, False)
    scores = ProbeStatistics(side)
    smooth = [isinstance(probe.terms, slice) for probe in case.null.probes]
    contrasts = scores.contrasts((scores.shares > 0) & smooth)[0]
    moments, histograms, by_unit = contrast_sums(case.tile, case.block, case.bins, contrasts, case.null)
    for at, (column, feature) in enumerate(zip(contrasts.columns, contrasts.features, strict=True)):
        values = case.on_rows(column, np.r_[contrasts.tables[at, ::PARTS], contrasts.slopes[at]])
        modifier = contrasts.modifiers[at] @ case.rows.modifiers
        c = case.basis.left(values) * modifier * (case.codes(column) >= 0)
        terms = c * case.weights * case.basis.left(case.rows.side.left[feature])
        variances, q, g = (
            case.tile.variances[feature],
            case.weights * c**2,
            np.abs(c * case.tile.scales[feature]),
        )
        expected = ContrastMoments(
            terms,
            c**2 * variances,
            q,
            terms**2,
            terms**4,
            q,
            terms * q,
            q**2,
            modifier**2 * variances,
        )
        np.testing.assert_allclose(moments[at], np.sum(expected, axis=1), rtol=2e-3, atol=1e-4)
        by_stratum = [np.bincount(case.tile.strata[feature], each) for each in (np.ones(N), g**2)]
        np.testing.assert_allclose(histograms[at].sum(axis=1).T, by_stratum, rtol=1e-3)
        if case.null.units:
            np.testing.assert_allclose(
                by_unit[at, :, :2].T, case.design.sums(np.array([terms, q])), rtol=1e-3, atol=1e-4
            )


@pytest.mark.parametrize("dimensions", [1, 3, 200])
def test_the_f_tail_is_scipys_and_goes_on_past_it(dimensions):
    statistics = dimensions * np.array([0.01, 0.5, 1, 1.2, 4])
    for degrees in (0.7, 6, 5000):
        np.testing.assert_allclose(
            log_f_tail(statistics, dimensions, degrees),
            f.logsf(statistics / dimensions, dimensions, degrees),
            atol=1e-7,
        )
    np.testing.assert_allclose(
        log_f_tail(statistics, dimensions, UNLIMITED),
        chi2.logsf(statistics, dimensions),
        rtol=1e-3,
        atol=1e-5,
    )
    assert log_f_tail(np.array([3000.0]), 1, UNLIMITED)[0] == pytest.approx(
        np.log(2) + norm.logsf(3000**0.5), rel=1e-3
    )


def test_combining_equal_p_values_returns_them_however_small():
    logs = np.array([-0.5, -3.0, -29.0, -31.0, -5000.0])
    np.testing.assert_allclose(combine(np.c_[logs, logs], np.tile([3.0, 1.0], (5, 1))), logs, rtol=1e-9)


def histogram_of(g):
    places = [histogram_bin.py_func(each, 1.0) for each in g]
    return np.c_[np.bincount(places, minlength=HISTOGRAM_BINS), np.bincount(places, g**2, HISTOGRAM_BINS)][
        None, None
    ]


def test_the_saddlepoint_follows_a_few_skewed_terms_where_the_normal_does_not():
    """Given their total, the share of five exponential rows among 2,000 has a beta distribution."""
    values = -np.log((np.arange(10**6) + 0.5) / 10**6) - 1
    laws, x = Laws.empirical(values[None], np.zeros(10**6, int), 1, None), 1.0 * (np.arange(2000) < 5)
    g, shares = (x - x.mean()) / np.linalg.norm(x - x.mean()), beta(5, 1995)
    for tail in (1e-2, 1e-4, 1e-6):
        z = np.array([(shares.isf(tail) - shares.mean()) / shares.std()])
        deviate, _ = saddlepoint_deviates(
            histogram_of(g), laws, np.zeros(1, int), z, np.zeros(1), np.zeros(1)
        )
        assert 2 * norm.sf(deviate[0]) == pytest.approx(tail, rel=0.35)
    assert 2 * norm.sf(z[0]) < 1e-12


def test_a_sum_past_what_is_possible_gets_a_bound():
    x = 1.0 * (np.arange(1000) < 3)
    deviate, _ = saddlepoint_deviates(
        histogram_of((x - x.mean()) / 2),
        Laws.bernoulli(np.array([[0.1]])),
        np.zeros(1, int),
        np.array([50.0]),
        np.zeros(1),
        np.zeros(1),
    )
    assert 2 * norm.sf(deviate[0]) == pytest.approx(0.1**3, rel=0.3)


def test_the_basis_is_orthonormal_with_dependent_and_discrete_columns():
    rng = np.random.default_rng(1)
    smooth, codes = rng.normal(size=300), rng.integers(0, 4, 300) * 1.0
    columns = [(smooth, 0), (smooth**3, 0), (codes, 1), (codes, 2), (np.ones(300), 0)]
    basis = smooth_basis([Profile(values, kind, INDEPENDENT) for values, kind in columns], 300, 300, None)
    functions = basis.transform @ basis.terms
    np.testing.assert_allclose(functions @ functions.T, np.eye(len(basis)), atol=1e-5)
    np.testing.assert_allclose(basis.left(np.array([codes == 2, smooth**3])), 0, atol=1e-5)
    assert len(basis.extended(functions[:3])) == len(basis) < 75


def test_the_chances_are_a_logistic_fit_of_the_terms_that_stand_out():
    rng = np.random.default_rng(2)
    terms = np.vstack([np.ones(4000), rng.normal(size=(30, 4000))])
    y = 1.0 * (terms[5] - 2 > rng.logistic(size=4000))
    reference = LogisticRegression(C=1e9, tol=1e-9).fit(terms[[5]].T, y)
    expected = np.r_[reference.intercept_, reference.coef_[0]]
    np.testing.assert_allclose(
        newton(terms[[0, 5]], y, np.ones(4000), np.zeros(2), True), expected, atol=1e-3
    )
    (found,) = sparse_fits(Basis(terms, None), y[None], True)
    assert np.std(found @ terms - expected @ terms[[0, 5]]) < 0.12


@pytest.mark.parametrize("logistic", [False, True])
def test_newtons_steps_solve_the_score_equations_despite_an_outlier(logistic):
    rng = np.random.default_rng(7)
    x = rng.normal(size=2000)
    y = 1.0 * (2 * x > rng.logistic(size=2000)) if logistic else 1.0 * rng.poisson(np.exp(x))
    x[0], y[0] = -300, 0
    terms = np.array([np.ones(2000), x])
    predictor = newton(terms, y, np.ones(2000), np.zeros(2), logistic) @ terms
    means = expit(predictor) if logistic else np.exp(predictor)
    variances = means * (1 - means) if logistic else means
    assert np.abs(terms @ (y - means) / np.sqrt(terms**2 @ variances)).max() < 0.05


def test_a_faint_fast_wave_in_w_gets_terms_of_its_own():
    w, noise = np.random.default_rng(8).normal(size=(2, 5000))
    wave = np.cos(40 * np.pi * norm.cdf(w))
    side = ResponseSide(Target(0.4 * wave + noise, Kind.CONTINUOUS, w[None], np.zeros(1, int)))
    assert np.var(side.basis.left(wave)) < 0.2 * np.var(wave)


def test_a_coefficient_and_its_error_are_those_of_least_squares():
    rng = np.random.default_rng(3)
    x = np.array([1e6 + 50 * rng.normal(size=400), rng.binomial(2, 0.3, 400), rng.normal(size=400)])
    y = 1e3 * (x[0] / 200 + x[1] / 2 + rng.uniform(-2, 2, 400))
    found, expected = measure(y, [], x), [linregress(each, y) for each in x]
    np.testing.assert_allclose(found.coefficient, [each.slope for each in expected], rtol=1e-4)
    np.testing.assert_allclose(found.coefficient_std_error, [each.stderr for each in expected], rtol=1e-4)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("design", ["plain", "weights", "clusters", "unequal variances"])
def test_given_w_they_are_those_of_a_regression_with_robust_errors(design, binary):
    rng, n = np.random.default_rng(4), 8000
    w, units = rng.normal(size=n), np.arange(n) // (20 if design == "clusters" else 1)
    shared, weights = rng.normal(size=(2, n))[:, units], rng.uniform(1, 5, n) ** (design == "weights")
    x = 3 * (w / 2 + shared[0] + rng.normal(size=n))
    noise = shared[1] * (design == "clusters") + rng.logistic(size=n) * np.exp(
        x / 9 * (design == "unequal variances" and not binary)
    )
    y, terms = x / 4 + w - 2 + noise, np.array([np.ones(n), w, x])
    if binary:
        y = 1.0 * (y > 0)
        fit = LogisticRegression(C=1e9, tol=1e-9).fit(terms[1:].T, y, weights)
        slope, means = fit.coef_[0, 1], fit.predict_proba(terms[1:].T)[:, 1]
    else:
        slopes = np.linalg.solve(terms * weights @ terms.T, terms * weights @ y)
        slope, means = slopes[2], slopes @ terms
    bread = terms * weights * (means * (1 - means) if binary else 1) @ terms.T
    scores = np.array([np.bincount(units, each) for each in terms * weights * (y - means)])
    error = np.linalg.norm(np.linalg.solve(bread, scores)[2])
    found = measure(y, w, [x], design=RowDesign(weights, units if design == "clusters" else None))
    assert found.coefficient[0] == pytest.approx(slope, abs=0.6 * error)
    assert found.coefficient_std_error[0] == pytest.approx(error, rel=0.15 if design == "clusters" else 0.1)


def test_weights_that_undo_sampling_by_the_response_give_the_sandwich():
    rng = np.random.default_rng(5)
    y = np.arange(2000) < 1000
    x, weights = 1.0 * (rng.random(2000) < np.where(y, 0.4, 0.3)), np.where(y, 1.0, 20)
    found, cells = measure(y, [], [x], design=RowDesign(weights)), np.bincount(2 * y + (x > 0))
    assert found.coefficient[0] == pytest.approx(np.log(cells) @ [1, -1, -1, 1], rel=1e-3)
    assert found.coefficient_std_error[0] == pytest.approx(np.sqrt(np.sum(1 / cells)), rel=1e-2)


def test_an_error_is_that_of_the_rows_without_a_gap():
    x, noise = np.random.default_rng(6).normal(size=(2, 4000))
    found, expected = (
        measure(2 * x + noise, [], [np.where(np.arange(4000) % 2, x, np.nan)]),
        linregress(x[1::2], (2 * x + noise)[1::2]),
    )
    assert found.coefficient[0] == pytest.approx(expected.slope, rel=1e-4)
    assert found.coefficient_std_error[0] == pytest.approx(expected.stderr, rel=0.1)


def test_a_rare_columns_log_odds_are_the_tables_own():
    y, x = np.arange(3000) < 60, (np.arange(3000) >= 50) & (np.arange(3000) < 80)
    found, cells = measure(y, [], [x, np.arange(3000) >= 2990]), np.array([10, 50, 20, 2920])
    assert found.coefficient[0] == pytest.approx(np.log(cells) @ [1, -1, -1, 1], rel=1e-3)
    assert found.coefficient_std_error[0] == pytest.approx(np.sqrt(np.sum(1 / cells)), rel=1e-2)
    assert -found.coefficient_std_error[1] < found.coefficient[1] < 0
