import numpy as np
import pytest
from scipy.stats import chi2, kstest, norm

from distcde.kernels.kinds import Kind
from distcde.kernels.ranks import mid_ranks
from distcde.kernels.row_design import INDEPENDENT, RowDesign
from distcde.selection.numerics import candidate_features, candidate_sums
from distcde.selection.numerics.basis import Profile, conditioning_basis, orthonormal, trend
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.response_side import Target
from distcde.selection.numerics.tails import combine, log_chi_square_tail


def log_p(y, z, block, kind=Kind.CONTINUOUS, y_kind=Kind.CONTINUOUS, under=0.0):
    z, block = np.reshape(z, (-1, len(y))), np.array(block, dtype=float)
    return DependenceTest(Target(y, y_kind, z, np.zeros(len(z), int))).log_p(
        block, np.full(len(block), kind), under
    )


@pytest.mark.parametrize("degrees", [1, 3, 20])
def test_the_saddlepoint_follows_the_chi_square_far_into_its_tail(degrees):
    statistics = np.array([0.3 * degrees, degrees, degrees + 1e-5, 4.0 * degrees, 200, 900])
    found = log_chi_square_tail(2 * statistics, np.full((6, degrees), 2.0))
    np.testing.assert_allclose(found, chi2.logsf(statistics, degrees), atol=0.16)


def test_the_saddlepoint_matches_simulation_with_unequal_weights():
    weights = np.array([1, 0.4, 0.1, 0.1, 0])
    draws = np.random.default_rng(0).chisquare(1, (200_000, 5)) @ weights
    shares = np.array([0.5, 0.05, 0.005])
    found = log_chi_square_tail(np.quantile(draws, 1 - shares), np.tile(weights, (3, 1)))
    np.testing.assert_allclose(np.exp(found), shares, rtol=0.1)


def test_combining_equal_p_values_returns_them_however_small():
    logs = np.array([-0.5, -3.0, -29.0, -31.0, -5000.0])
    np.testing.assert_allclose(combine(np.array([logs, logs]), np.array([3.0, 1.0])), logs, rtol=1e-9)


def test_the_basis_is_orthonormal_with_dependent_and_discrete_columns():
    rng = np.random.default_rng(1)
    smooth, codes = rng.normal(size=300), rng.integers(0, 4, 300) * 1.0
    columns = [(smooth, 0), (smooth**3, 0), (codes, 1), (codes, 2), (np.ones(300), 0)]
    basis = conditioning_basis(
        [Profile(values, kind, INDEPENDENT) for values, kind in columns], smooth + codes, None
    ).functions
    np.testing.assert_allclose(basis @ basis.T, np.eye(len(basis)), atol=1e-6)
    np.testing.assert_allclose((basis @ (codes == 2)) @ basis, codes == 2, atol=1e-6)
    assert len(basis) < 100
    assert len(orthonormal(basis[:3], basis)) == 0


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("grouping", [None, "clusters", "time"])
def test_block_products_equal_the_literal_test_column_by_column(monkeypatch, weighted, grouping):
    monkeypatch.setattr(candidate_features, "_BYTES_AT_ONCE", 16_000)
    monkeypatch.setattr(candidate_features, "_WHOLE_VALUES_AT_ONCE", 2000)
    monkeypatch.setattr(candidate_sums.LookedUp, "extra_probes", lambda *_: np.zeros(6))
    rng, n = np.random.default_rng(2), 200
    z, noise = rng.normal(size=(2, n)), rng.normal(size=n)
    block, w = rng.normal(size=(6, n)) * np.exp(z[0] / 2), rng.uniform(1, 3, n) ** weighted
    w /= w.mean()
    units, phases = rng.integers(0, 40, n) if grouping else np.arange(n), rng.random(n) * (grouping == "time")
    design = RowDesign(
        w if weighted else None, units if grouping else None, phases if grouping == "time" else None
    )
    test = DependenceTest(Target(z[0] + block[0] + noise, Kind.CONTINUOUS, z, np.zeros(2, int), design))
    root, codes = np.sqrt(w), np.arange(n + 1)[:, None]
    hat = (test.basis.functions * root).T @ (test.basis.functions * root)
    windows = (codes == units) * np.cos(np.pi / 2 * phases) + (codes == units + 1) * np.sin(
        np.pi / 2 * phases
    )
    lengths, axes = np.linalg.eigh(np.eye(n) - hat * (units == units[:, None]))
    swell = axes / np.sqrt(np.maximum(lengths, 0.05)) @ axes.T
    shares, expected = np.array([probe.share for probe in test.probes]), []
    for ranks in mid_ranks(block):
        features = root * [trend(ranks), *(np.sqrt(2) * np.cos(np.pi * k * ranks) for k in range(2, 6))]
        steady, robust = [], []
        for probe in test.probes:
            phi, u = (
                (features - features @ hat)[: len(probe.weights)] * probe.weights[:, None],
                probe.u / root,
            )
            statistic = np.array([((phi @ u.T) ** 2).sum()])
            product = np.kron(phi @ phi.T, u @ u.T) / (n - len(test.basis))
            sums = np.array([a * b for a in phi for b in u @ swell]) @ windows.T
            spectrum, inner = np.linalg.eigvalsh(sums @ sums.T), (sums.T @ sums) ** 2
            moving = np.sqrt(max(1 - np.trace(inner) / inner.sum(), 0.25)) if grouping else 1
            least = (0.9 if design.plain else 0.6) * (phi**2 / w).sum(axis=0) @ probe.variance
            spectrum *= max(1, least / spectrum.sum())
            steady.append(log_chi_square_tail(statistic, np.linalg.eigvalsh(product)[None]))
            robust.append(
                log_chi_square_tail(statistic - (1 - moving) * spectrum.sum(), moving * spectrum[None])
            )
        steady, robust = combine(np.array(steady), shares)[0], combine(np.array(robust), shares)[0]
        expected.append(max(steady, robust) if robust < np.log(0.003) else robust)
    np.testing.assert_allclose(test.log_p(block, np.zeros(6, int)), expected, rtol=1e-5)
    assert expected[0] < -7


def test_null_p_values_are_uniform_when_x_and_y_share_a_cause():
    rng = np.random.default_rng(3)
    w = rng.normal(size=400)
    p = np.exp(log_p(w + np.exp(w / 2) * rng.normal(size=400), w, w + rng.normal(size=(300, 400))))
    assert kstest(p, "uniform").statistic < 0.12


def test_a_response_that_is_nearly_a_function_of_w_misleads_nothing():
    rng = np.random.default_rng(4)
    w = rng.normal(size=1000)
    p = np.exp(
        log_p(w + np.sin(2 * w) + 0.01 * rng.normal(size=1000), w, 2 * w + rng.normal(size=(300, 1000)))
    )
    assert (p < 0.05).mean() < 0.1


def test_rare_columns_that_never_meet_a_rare_response_are_not_significant():
    rng = np.random.default_rng(5)
    w = rng.normal(size=1000)
    chance = 1 / (1 + np.exp(3.8 - w))
    y, block = rng.random(1000) < chance, rng.random((300, 1000)) < chance / 1.5
    p = np.exp(log_p(y * 1.0, w, block, Kind.ORDERED, Kind.ORDERED))
    assert (p < 0.05).mean() < 0.05
    assert p.min() > 1e-4


@pytest.mark.parametrize(
    "response",
    [
        lambda x, w, e: x**2 / 2 + e,
        lambda x, w, e: np.exp(x / 2) * e,
        lambda x, w, e: x * w + e,
        lambda x, w, e: x * np.sin(6 * w) + e,
        lambda x, w, e: np.sin(4 * x) + e,
    ],
)
def test_dependence_is_seen_without_any_linear_trend(response):
    x, w, noise, other = np.random.default_rng(6).normal(size=(4, 600))
    related, unrelated = log_p(response(x, w, noise), w, [x, other])
    assert related < -12 < -5 < unrelated


@pytest.mark.parametrize("gap", [lambda w: 3, lambda w: 4 * norm.cdf(w)])
def test_a_change_in_the_width_of_two_modes_is_seen(gap):
    x, w, noise, side, other = np.random.default_rng(10).normal(size=(5, 1000))
    related, unrelated = log_p(gap(w) * np.sign(side) + 0.5 * np.exp(x / 2) * noise, w, [x, other])
    assert related < -12 < -5 < unrelated


def test_labels_of_a_factor_do_not_matter():
    rng = np.random.default_rng(7)
    codes, w = rng.integers(0, 5, 400), rng.normal(size=400)
    y = np.array([1, -1, 0, -1, 1])[codes] + w + rng.normal(size=400)
    first, second = log_p(y, w, [codes, np.array([3, 0, 4, 2, 1])[codes]], Kind.UNORDERED)
    assert first == pytest.approx(second)
    assert first < -20


def test_a_function_of_w_gets_one_and_a_constant_gets_nothing():
    w, noise = np.random.default_rng(8).normal(size=(2, 500))
    copy, constant = log_p(w + noise, w, [np.exp(w), np.ones(500)])
    assert copy > np.log(0.05)
    assert np.isnan(constant)
    assert log_p(np.exp(w), w, [noise]) == 0


def test_the_shortcut_for_searches_keeps_the_far_tail():
    rng = np.random.default_rng(9)
    block, w = rng.normal(size=(40, 300)), rng.normal(size=300)
    y = block[:3].sum(axis=0) + w + rng.normal(size=300)
    exact, quick = log_p(y, w, block), log_p(y, w, block, under=np.log(0.05))
    assert (exact < -6).sum() >= 3
    np.testing.assert_allclose(quick[exact < -6], exact[exact < -6])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("labels", [None, 2, 4])
def test_a_walk_down_the_ranks_gives_the_p_values_of_features_on_every_row(monkeypatch, weighted, labels):
    rng, n = np.random.default_rng(3), 4100
    x = rng.normal(size=(4, n))
    sparse = x[1] * (rng.random(n) < 0.05)
    block = np.array(
        [
            *x,
            x[0].round(2),
            x[0] > 0,
            np.arange(n) % 2,
            rng.binomial(2, 0.2, n),
            sparse,
            np.arange(n) < 3,
            np.ones(n),
        ]
    )
    y = 0.2 * x[0] + np.sin(40 * x[2]) + rng.normal(size=n) * np.exp(x[3] / 9)
    y = y if labels is None else 1.0 * np.digitize(y, np.linspace(0, 2, labels - 1))
    design = RowDesign(rng.uniform(0.5, 1.5, n) if weighted else None)
    target = Target(y, Kind.UNORDERED if labels == 4 else Kind.CONTINUOUS, x[:0], np.empty(0, int), design)
    assert candidate_sums.Walk.serves(DependenceTest(target).side)
    walked = DependenceTest(target).measure(block, np.zeros(len(block), int))
    monkeypatch.setattr(candidate_sums, "_WALK_FROM_ROWS", n + 1)
    np.testing.assert_allclose(
        walked, DependenceTest(target).measure(block, np.zeros(len(block), int)), rtol=1e-5, atol=1e-5
    )


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("under", [0.0, np.log(0.05)])
def test_single_precision_gives_the_p_values_of_double(monkeypatch, weighted, under):
    rng, n = np.random.default_rng(4), 2100
    z, x = rng.normal(size=(2, n)), rng.normal(size=(12, n))
    z[1] = z[1] > 0
    tied = [x[0] > 0, rng.binomial(2, 0.2, n), x[1] * (rng.random(n) < 0.05), np.arange(n) < 3]
    block = np.array([*x, *tied, z[1], z[0] + x[0] / 30, z[0] + x[2], z[0] * x[3], np.sign(x[4]) * z[0] ** 2])
    y = z.sum(axis=0) + 0.2 * x[0] + 0.15 * x[2] + 0.2 * (z[0] * x[3]) ** 2 + rng.normal(size=n)
    design = RowDesign(rng.uniform(0.5, 1.5, n) if weighted else None)
    test = DependenceTest(Target(y, Kind.CONTINUOUS, z, np.array([Kind.CONTINUOUS, Kind.ORDERED]), design))
    quick = test.log_p(block, np.zeros(len(block), int), under)
    monkeypatch.setattr("distcde.selection.numerics.dependence._SINGLE_FROM_ROWS", n + 1)
    exact = test.log_p(block, np.zeros(len(block), int), under)
    assert (exact < -10).sum() >= 3
    assert not np.array_equal(quick, exact)
    np.testing.assert_allclose(quick, exact, rtol=2e-4, atol=2e-4)
