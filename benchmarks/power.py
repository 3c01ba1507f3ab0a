"""The screening test beside the classical test that is made for each case, and its far tail under the null.

python -m benchmarks.power [power | tall | donors | tails ...] [--replications N]

In `power` and `tall`, each effect is of a size that the classical test finds about 70% of the time at 5e-8.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import distcde
from benchmarks.common import rate, replicate, show

LEVEL = 5e-8
# The mean of a z-score that passes that level 70% of the time.
SHIFT = stats.norm.isf(LEVEL / 2) + stats.norm.ppf(0.7)
TAIL_LEVELS = (1e-3, 1e-4, 1e-5)


def p_values(x, y, w, **options):
    """For columns `x` (any, n), given the columns `w`."""
    data = {"x": np.asarray(x).T, "y": y} | {f"w{at}": each for at, each in enumerate(w)}
    given = [name for name in data if name.startswith("w")]
    found = distcde.screen(
        data | options.pop("more", {}), "y", given=given, leading=1, anchors=16, progress=False, **options
    )
    return found.screen_p_value.values


def left_of(values, w):
    terms = np.vstack([np.ones(values.shape[-1]), w])
    return values - np.linalg.lstsq(terms.T, values.T, rcond=None)[0].T @ terms


def least_squares(x, y, w):
    x, y, free = left_of(x, w), left_of(y, w), len(y) - len(w) - 2
    r = x @ y / np.sqrt((x**2).sum(axis=1) * (y @ y))
    return 2 * stats.t.sf(np.abs(r) * np.sqrt(free / (1 - r**2)), free)


def variants(rng, w, count):
    """Common ones, whose frequencies differ along the first column of W."""
    return 1.0 * rng.binomial(2, expit(-0.85 + 0.3 * w[:1].sum(axis=0)), (count, w.shape[1]))


def carriers(rng, n, count, many):
    return np.array([1.0 * (rng.permutation(n) < many) for _ in range(count)])


def linear(rng, w, x):
    slopes = SHIFT / np.linalg.norm(left_of(x, w), axis=1)
    y = slopes @ x + w.sum(axis=0) / 2 + rng.normal(size=x.shape[1])
    return x, y, least_squares(x, y, w)


def common(rng, w, count):
    return linear(rng, w, variants(rng, w, count))


def ten_carriers(rng, w, count):
    return linear(rng, w, carriers(rng, w.shape[1], count, 10))


def few_cases(rng, w, _):
    x = carriers(rng, n := w.shape[1], 1, 50)
    y = 1 * (rng.random(n) < expit(-4.2 + w.sum(axis=0) / 2 + 2.95 * x[0]))
    return x, y, [stats.fisher_exact(pd.crosstab(x[0], y)).pvalue]


def spread(rng, w, _):
    x = variants(rng, w[:0], 1)
    y = w.sum(axis=0) / 2 + np.exp(0.104 * x[0]) * rng.normal(size=w.shape[1])
    left = left_of(y, w)
    return x, y, [stats.levene(*(left[x[0] == each] for each in range(3)), center="median").pvalue]


def twenty_classes(rng, w, shifts):
    y = np.argmax(rng.gumbel(size=(20, n := w.shape[1])) + 0.3 * rng.normal(size=(20, len(w))) @ w, axis=0)
    marks = left_of(1.0 * (y == np.arange(1, 20)[:, None]), w)
    x = shifts[y] * 7.9 / np.linalg.norm(left_of(shifts[y], w)) + w.sum(axis=0) / 2 + rng.normal(size=n)
    without, within = (np.sum(left_of(x, each) ** 2) for each in (w, np.vstack([w, marks])))
    free = n - len(w) - 20
    return (
        x[None],
        np.char.add("c", y.astype(str)),
        [stats.f.sf((without / within - 1) * free / 19, 19, free)],
    )


CASES = {
    "common column, least squares": common,
    "ten carriers, least squares": ten_carriers,
    "50 carriers and 2% cases, Fisher": few_cases,
    "spread, Brown-Forsythe": spread,
    "20 classes that all differ, ANOVA": lambda rng, w, _: twenty_classes(rng, w, rng.normal(size=20)),
    "one class of 20, ANOVA": lambda rng, w, _: twenty_classes(rng, w, 1.0 * (rng.permutation(20) == 0)),
}


def _power(name, cases, n, count, replications):
    def run(case, given, seed):
        rng = np.random.default_rng([n, given, seed])
        w = rng.normal(size=(given, n))
        x, y, classical = CASES[case](rng, w, count)
        return {"ours": list(p_values(x, y, w) < LEVEL), "classical": list(np.less(classical, LEVEL))}

    cells = [{"case": case, "given": given} for case in cases for given in (0, 2)]
    runs = replicate(name, run, cells, replications).explode(["ours", "classical"])
    runs = runs.astype({"ours": float, "classical": float}).assign(
        gap=lambda each: each.ours - each.classical
    )
    summary = runs.groupby(["case", "given"], sort=False).agg(
        ours=("ours", rate),
        classical=("classical", rate),
        gap=("gap", lambda each: f"{each.mean():+.3f} ± {each.sem():.3f}"),
    )
    show(f"Power at {LEVEL:g}, n={n:,}", summary.reset_index())


def power(replications):
    _power("power", CASES, 5000, 1, replications or 500)


def tall(replications):
    """Each table has many effects, which together explain a tiny share of the response."""
    _power("power_tall", list(CASES)[:2], 500_000, 40, replications or 10)


def donors(replications):
    """Eight donors, in two groups, with 50 of 1,000 genes that differ."""

    def run(cells, shift, seed):
        rng = np.random.default_rng([8, seed])
        donor = np.repeat(np.arange(8), 100 if cells == "100 each" else rng.integers(30, 300, 8))
        group = np.arange(8) % 2 if cells == "100 each" else 1 * (np.arange(8) < 3)
        genes = rng.normal(size=(1000, len(donor))) + rng.normal(0, 0.3, (1000, 8))[:, donor]
        genes[:50] += shift * group[donor]
        means = pd.DataFrame(genes.T).groupby(donor).mean().to_numpy()
        tests = {
            "ours": p_values(genes, group[donor], [], cluster="donor", more={"donor": donor}),
            "t-test": stats.ttest_ind(means[group == 1], means[group == 0]).pvalue,
        }
        found = {name: int((stats.false_discovery_control(p)[:50] < 0.05).sum()) for name, p in tests.items()}
        return found | {"our nulls under 0.01": np.mean(tests["ours"][50:] < 0.01)}

    cells = [
        {"cells": each, "shift": shift}
        for each in ("100 each", "30 to 300, three against five")
        for shift in (3, 1.5)
    ]
    runs = replicate("donors", run, cells, replications or 20).drop(columns="seed")
    show(
        "Genes found at a false discovery rate of 5%",
        runs.groupby(["cells", "shift"], sort=False).mean().reset_index(),
    )


NULL_RESPONSES = {
    "normal": lambda rng, index: index + rng.normal(size=len(index)),
    "skewed": lambda rng, index: np.exp(index / 2) + rng.exponential(size=len(index)) ** 2,
    "2% binary": lambda rng, index: 1 * (rng.random(len(index)) < expit(index - 4.35)),
}


def tails(replications):
    """Each run has 10,000 columns with 5 to 2,500 expected carriers, who are commoner at one end of W."""

    def run(response, seed, n=5000, p=10_000):
        rng = np.random.default_rng([10**6, seed])
        w = rng.normal(size=(2, n))
        chances = np.exp(np.outer(rng.uniform(-0.6, 0.6, p), w[0]), dtype=np.float32)
        expected = np.exp(rng.uniform(np.log(5), np.log(2500), p))
        chances *= (expected / 2 / chances.sum(axis=1))[:, None]
        x = sum((rng.random((p, n), np.float32) < chances).view(np.int8) for _ in range(2))
        found = p_values(x, NULL_RESPONSES[response](rng, 0.8 * w[0] + 0.4 * np.sin(2 * w[1])), w)
        groups = {"rare": expected < 100, "common": expected >= 100}
        return {
            f"{group} {level:g}": int(np.sum(found[members] < level))
            for group, members in groups.items()
            for level in (2, *TAIL_LEVELS)
        }

    runs = replicate("tails", run, [{"response": name} for name in NULL_RESPONSES], replications or 101)
    rows = []
    for response, counts in runs.drop(columns="seed").groupby("response", sort=False).sum().iterrows():
        for groups in (["rare", "common"], ["rare"], ["common"]):
            tested, *small = (
                sum(counts[f"{group} {level:g}"] for group in groups) for level in (2, *TAIL_LEVELS)
            )
            shares = {
                f"{level:g}": f"{count} ({count / tested / level:.2f})"
                for level, count in zip(TAIL_LEVELS, small, strict=True)
            }
            rows.append({"response": response, "columns": " and ".join(groups), "tested": tested} | shares)
    show(
        "Null columns under each level (and over the nominal number), n=5,000. Rare: under 100 carriers", rows
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (power, tall, donors, tails)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--replications", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", distcde.DistcdeWarning)
    for name in options.parts:
        parts[name](options.replications)
