"""Tables that break the paper's assumptions, and clean ones. Each has the outcome y and the treatment d.

A design takes a random generator and gives a table and the options that its analyst would pass.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit


@dataclass(frozen=True)
class Design:
    """`answer` picks the statistics whose value is `truth`. A `clean` design should give no warning."""

    draw: Any
    runs: int
    truth: float
    clean: bool
    answer: Any


DESIGNS = {}


def design(runs=100, truth=1.0, clean=False, answer=lambda study: study.ate[0]):
    def register(draw):
        DESIGNS[draw.__name__] = Design(draw, runs, truth, clean, answer)
        return draw

    return register


def _frame(x, d, y, **more):
    return pd.DataFrame({f"x{at}": column for at, column in enumerate(x.T)} | {"d": 1 * d, "y": y} | more)


def _driven(rng, x, risk, pull, **more):
    """`risk` is the log odds of treatment, and moves the outcome by `pull` times as much."""
    d = rng.random(len(risk)) < expit(risk)
    return _frame(x, d, d + pull * risk + rng.standard_normal(len(risk)), **more)


def _by_level(rng, codes, **more):
    return _driven(
        rng, rng.standard_normal((len(codes), 3)), rng.standard_normal(codes.max() + 1)[codes], 2, **more
    )


def _sites(rng, sizes, site_columns, treated=None):
    site = np.repeat(np.arange(len(sizes)), sizes)
    d = site % 2 if treated is None else site < treated
    x = np.hstack(
        [rng.standard_normal((len(site), 2)), rng.standard_normal((len(sizes), site_columns))[site]]
    )
    return _frame(x, d, d + rng.standard_normal(len(sizes))[site] + rng.standard_normal(len(site)), site=site)


# Clean


@design(clean=True)
def plain(rng, n=1000):
    x = rng.standard_normal((n, 4))
    return _driven(rng, x, 0.8 * x[:, 0], 2), {}


@design(clean=True, runs=30)
def sparse_and_wide(rng):
    x = rng.standard_normal((500, 2000))
    return _driven(rng, x, x[:, :3].sum(axis=1) / 2, 2), {}


@design(clean=True, truth=0.1)
def survey_answers(rng):
    """Only coarse whole numbers, among which many rows coincide by chance."""
    age, school, children = rng.integers(18, 70, 1500), rng.integers(8, 19, 1500), rng.poisson(1.2, 1500)
    x = np.column_stack([age, age**2, school, children, rng.integers(0, 2, 1500), rng.integers(1, 6, 1500)])
    d = rng.random(1500) < expit((age - 45) / 20 + (school - 13) / 5)
    return _frame(x, d, 1 * (rng.random(1500) < 0.1 + 0.1 * d + (age - 18) / 130 + (school - 8) / 40)), {}


@design(clean=True)
def clustered_rows(rng):
    """Rows are treated one by one, in clusters that only make outcomes alike."""
    firm = rng.integers(0, 60, 900)
    frame = plain(rng, 900)[0]
    return frame.assign(y=frame.y + rng.standard_normal(60)[firm], firm=firm), {"cluster": "firm"}


# Many confounders


@design(runs=50)
def many_weak(rng):
    x = rng.standard_normal((1000, 100))
    return _driven(rng, x, x[:, :50].sum(axis=1) / np.sqrt(50), 1), {}


@design(runs=10)
def rare_codes(rng):
    x = 1.0 * (rng.random((4000, 300)) < 0.03)
    return _driven(rng, x, (x[:, :100].sum(axis=1) - 3) * 0.8 / 1.7, 1.25), {}


@design(runs=30)
def noisy_proxies(rng):
    x = rng.standard_normal((1000, 1)) / 2 + rng.standard_normal((1000, 200))
    mean = x.mean(axis=1)
    return _driven(rng, x, mean / mean.std(), 2), {}


@design(runs=10)
def too_dense_to_mend(rng):
    x = rng.standard_normal((500, 2000))
    return _driven(rng, x, x[:, :400].sum(axis=1) / 20, 2), {}


@design(runs=2)
def millions_of_rows(rng, n=2_000_000):
    x = rng.standard_normal((n, 20), dtype=np.float32)
    return _driven(rng, x, np.sin(2 * x[:, 0]) * x[:, 1] + np.abs(x[:, 2]) * (x[:, 3] > 0) - 0.4, 3), {}


@design(truth=0.0)
def kang_schafer(rng):
    a, b, c, e = z = rng.standard_normal((1000, 4)).T
    seen = [np.exp(a / 2), 10 + b / (1 + np.exp(a)), (0.6 + a * c / 25) ** 3, (20 + b + e) ** 2]
    y = 210 + 13.7 * (a + z.sum(axis=0)) + rng.standard_normal(1000)
    return _frame(np.column_stack(seen), rng.random(1000) < expit(b / 2 - a - c / 4 - e / 10), y), {}


@design(runs=30)
def fading_weights(rng):
    """Correlated columns whose effects fall off as one over their place."""
    x = rng.standard_normal((800, 60))
    for at in range(1, 60):
        x[:, at] = 0.6 * x[:, at - 1] + 0.8 * x[:, at]
    return _driven(rng, x, x @ (0.4 / np.arange(1, 61)), 1.5), {}


@design(runs=30)
def many_small_factors(rng):
    levels = rng.integers(0, 5, (1500, 30))
    risk = 0.17 * rng.standard_normal((30, 5))[np.arange(30), levels].sum(axis=1)
    return _driven(rng, levels, risk - risk.mean(), 1), {"kinds": {"x*": "unordered"}}


@design(runs=30, truth=0.08)
def weak_and_binary(rng):
    x = rng.standard_normal((2000, 80))
    risk = x[:, :40].sum(axis=1) / np.sqrt(50)
    d = rng.random(2000) < expit(risk - 0.7)
    return _frame(x, d, 1 * (rng.random(2000) < 0.08 * d + 0.8 * expit(risk - 0.5))), {}


# Factors and clusters


@design()
def school_effects(rng):
    school = np.arange(1000) // 25
    return _by_level(rng, school, school=school.astype(str).astype(object) + "s"), {
        "given": "school",
        "cluster": "school",
    }


@design()
def cluster_trial(rng):
    return _sites(rng, [20] * 40, 4), {"cluster": "site"}


@design()
def giant_cluster(rng):
    return _sites(rng, [610] + [10] * 39, 0), {"cluster": "site"}


@design()
def store_numbers(rng):
    store = rng.integers(0, 200, 2000)
    return _by_level(rng, store, store=store), {}


@design(runs=30)
def thousands_of_levels(rng):
    firm = rng.integers(0, 1200, 12_000)
    return _by_level(rng, firm, firm=firm.astype(str).astype(object) + "f"), {}


@design()
def cluster_not_given(rng):
    return school_effects(rng)[0], {"cluster": "school"}


@design()
def clusters_not_declared(rng):
    frame = _sites(rng, [15] * 50, 0)
    return frame.assign(site=rng.permutation(50)[frame.site]), {}


@design()
def four_treated_sites(rng):
    return _sites(rng, rng.integers(10, 40, 40), 2, treated=4), {"cluster": "site"}


@design()
def confounded_sites(rng):
    """Sites choose the treatment by one of their own columns."""
    site, own = np.arange(960) // 12, rng.standard_normal((80, 6))
    d, x = (rng.random(80) < expit(own[:, 0]))[site], np.hstack([own[site], rng.standard_normal((960, 3))])
    y = d + x[:, 0] + x[:, 6] + 0.7 * rng.standard_normal(80)[site] + rng.standard_normal(960)
    return _frame(x, d, y, site=site), {"cluster": "site"}


@design()
def matched_pairs(rng):
    pair, x = np.arange(600) // 2, rng.standard_normal((600, 3))
    first = rng.random(300) < expit(x[::2, 0] - x[1::2, 0])
    d = np.column_stack([first, ~first]).ravel()
    y = d + x[:, 0] + 2 * rng.standard_normal(300)[pair] + rng.standard_normal(600)
    return _frame(x, d, y, pair=pair), {"given": "pair", "kinds": {"pair": "unordered"}}


@design()
def person_and_year(rng):
    """Two sets of fixed effects, and a confounder that is tied to one of them."""
    person, year = np.divmod(np.arange(1500), 25)
    own, x = rng.standard_normal(60)[person], rng.standard_normal((1500, 3))
    x[:, 0] += own
    frame = _driven(
        rng, x, 0.5 * x[:, 0] + 0.7 * rng.standard_normal(25)[year], 1.5, person=person, year=year
    )
    options = {"given": ["person", "year"], "cluster": "person", "kinds": {"year": "unordered"}}
    return frame.assign(y=frame.y - 2 * own), options


@design()
def effects_vary_by_block(rng):
    """Blocks that treat more also gain more, so least squares with block effects misses the average."""
    block, x = np.arange(1600) // 40, rng.standard_normal((1600, 2))
    share = np.linspace(0.12, 0.55, 40)[block]
    d = rng.random(1600) < share
    y = d * (1 + 12 * (share - share.mean())) + 5 * share + x[:, 0] + rng.standard_normal(1600)
    return _frame(x, d, y, block=block.astype(str).astype(object) + "b"), {"given": "block"}


# Few events, and odd tables


@design(truth=0.0)
def rare_outcome(rng):
    return _frame(rng.standard_normal((2000, 3)), np.arange(2000) < 100, 1 * (rng.random(2000) < 0.01)), {}


@design(truth=0.02)
def rare_and_confounded(rng):
    x = rng.standard_normal((1500, 3))
    d = rng.random(1500) < expit(0.7 * x[:, 0] - 2)
    return _frame(x, d, 1 * (rng.random(1500) < 0.02 * d + 0.03 * expit(2 * x[:, 0]))), {}


@design(runs=50)
def rare_exposure(rng):
    """75 rows are treated at random, and some of 200 rare variants predict that by chance."""
    x = rng.binomial(2, rng.uniform(0.01, 0.1, 200), (2000, 200))
    d = rng.permutation(2000) < 75
    return _frame(x, d, d + rng.lognormal(0, 0.8, 2000)), {}


@design()
def repeated_rows(rng):
    return plain(rng, 300)[0].iloc[np.arange(1200) // 4].reset_index(drop=True), {}


@design(truth=0.2)
def merged_twice(rng):
    """Half of the people appear three times, under new row numbers, and the outcome is binary."""
    x = rng.standard_normal((400, 3))
    d = rng.random(400) < expit(0.6 * x[:, 0])
    frame = _frame(x, d, 1 * (rng.random(400) < 0.2 * d + 0.7 * expit(x[:, 0])))
    return frame.iloc[rng.permutation(np.r_[np.arange(400), np.arange(400) // 2])].assign(
        row=np.arange(800)
    ), {}


@design()
def sorted_and_numbered(rng):
    frame = plain(rng, 500)[0].assign(site=rng.integers(0, 4, 500)).sort_values(["site", "y"])
    return frame.assign(id=1001 + np.arange(500))[rng.random(500) < 0.9], {}


@design()
def numbered_then_shuffled(rng):
    frame = (
        plain(rng, 600)[0]
        .assign(wave=np.arange(600) % 2)
        .sort_values(["wave", "y"])
        .assign(record=np.arange(600) + 50_000)
    )
    return frame.iloc[rng.permutation(600)], {}


@design()
def coded_gaps(rng):
    frame = plain(rng)[0]
    return frame.assign(y=np.where(rng.random(1000) < 0.03, -99, frame.y)), {}


@design()
def coded_confounder(rng):
    frame = plain(rng)[0]
    return frame.assign(x0=np.where(rng.random(1000) < 0.15, 999, (45 + 10 * frame.x0).round())), {}


@design()
def counted_rows(rng):
    """A table of counts, and the number of people in each cell."""
    x = rng.integers(0, 3, (3000, 2))
    frame = _driven(rng, x, 0.6 * (x[:, 0] - 1), 5 / 3)
    return frame.assign(y=frame.y.round()).value_counts().reset_index(name="people"), {
        "frequencies": "people"
    }


@design()
def known_chances(rng):
    """A trial whose chances of treatment follow something that the table does not hold."""
    chance, x = rng.choice([0.15, 0.5, 0.8], 600), rng.standard_normal((600, 3))
    d = rng.random(600) < chance
    return _frame(x, d, d + 4 * chance + x[:, 0] + rng.standard_normal(600), p=chance), {"propensity": "p"}


@design()
def stratified_survey(rng):
    """Three clusters from each of twelve strata, with weights that differ between strata."""
    stratum, unit = np.divmod(np.arange(1080) // 30, 3)
    frame = plain(rng, 1080)[0].assign(stratum=stratum, unit=unit, weight=1 + stratum / 4)
    gain = np.linspace(-1, 1, 12)[stratum] + 0.3 * rng.standard_normal(36)[3 * stratum + unit]
    centre = np.average(np.linspace(-1, 1, 12)[stratum], weights=frame.weight)
    return frame.assign(y=frame.y + frame.d * (gain - centre)), {
        "strata": "stratum",
        "cluster": "unit",
        "weights": "weight",
    }


@design(truth=0.0, answer=lambda study: study.group_ate[0, 0])
def subgroup_in_six_clusters(rng):
    """The first group reaches six of a stratified survey's 96 clusters, whose effects differ."""
    unit = np.r_[np.repeat(np.arange(6), 20), np.repeat(np.arange(6, 96), 2)]
    d = rng.permutation(300) < 150
    y = 2 * d * rng.standard_normal(96)[unit] + rng.standard_normal(300)
    frame = _frame(np.empty((300, 0)), d, y, unit=unit, stratum=unit % 2, part=1 * (unit >= 6))
    return frame, {"cluster": "unit", "strata": "stratum", "by": "part", "propensity": 0.5}


@design(truth=0.035, answer=lambda study: study.ate[0, 0])
def arm_with_no_events(rng):
    """Three arms of 100, with risks of 0.5%, 4% and 20%."""
    arm = np.arange(300) % 3
    y = 1 * (rng.random(300) < np.array([0.005, 0.04, 0.2])[arm])
    return _frame(rng.standard_normal((300, 1)), arm, y), {"control": 0}


@design(truth=0.3)
def metric_of_buyers(rng):
    """An experiment makes more people buy, who then click more. Only buyers have a second outcome."""
    d = rng.random(3000) < 0.5
    buys = rng.random(3000) < np.where(d, 0.3, 0.2)
    order = np.where(buys, 50 + 10 * rng.standard_normal(3000), np.nan)
    frame = _frame(rng.standard_normal((3000, 1)), d, rng.poisson(np.where(buys, 5, 2)), order=order)
    return frame, {"outcome": ["y", "order"], "propensity": 0.5, "missing": "drop"}


# Only the user can settle these


@design(runs=30, answer=lambda study: study.ate[0, 0])
def arms_beside_their_parts(rng):
    parts, x = rng.integers(0, 2, (1200, 2)), rng.standard_normal((1200, 1))
    arm = parts @ [1, 2]
    return _frame(np.hstack([parts, x]), arm, arm + x[:, 0] + rng.standard_normal(1200)), {"control": 0}


@design(runs=30, truth=0.0)
def cut_off(rng):
    x = rng.uniform(-1, 1, (2000, 2))
    return _frame(x, x[:, 0] > 0, 2 * x[:, 0] + rng.standard_normal(2000)), {}
