"""Censored responses: the screen's size and power, the fit beside Cox and a survival forest, and scale.

python -m benchmarks.censoring DATA [size|enrolment|power|carriers|brier|calibration|wide|tall ...]

DATA holds survival/rotterdam.csv. `brier` needs scikit-survival, which ships the other sets. `wide` writes a
table of 1 GB under benchmarks/scratch. The parts on the test call it on arrays, as `screen` does.
"""

import os
import time

import numpy as np
import pandas as pd
import zarr
from scipy.special import ndtr
from scipy.stats import chi2
from statsmodels.duration.hazard_regression import PHReg

import distcde
from benchmarks import scale
from benchmarks.common import SCRATCH, one_core, replicate, run_parts, show
from distcde.kernels.kinds import Kind
from distcde.kernels.row_design import RowDesign
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.response_side import Target

LEVELS = (0.05, 1e-2, 1e-3, 1e-4)
# `risk` scales the hazard. With `follows`, the candidates correlate so much with the date of enrolment.
NULLS = {
    "plain": {"n": 1000},
    "50 rows": {"n": 50},
    "no censoring": {"n": 300, "risk": 100},
    "20 events": {"n": 2000, "risk": 0.01},
    "five distinct times": {"n": 1000, "step": 0.4},
    "censoring follows the candidates": {"n": 1000, "follows": 0.7},
    "given": {"n": 1000, "given": 3},
    "given, 100 rows": {"n": 100, "given": 3},
    "given, 30 events, censoring follows": {"n": 1000, "given": 3, "risk": 0.02, "follows": 0.7},
    "given, censoring follows": {"n": 1000, "given": 3, "follows": 0.7},
    "given, which leaves little noise": {"n": 500, "given": 3, "follows": 0.7, "noise": 0.1},
    "case-cohort weights": {"n": 6000, "risk": 0.05, "follows": 0.7, "kept": 0.1},
    "survey weights": {"n": 1000, "given": 3, "follows": 0.7, "survey": True},
    "factors of 3 to 100 levels": {"n": 500, "follows": 0.7, "factors": True},
    "factors, no censoring": {"n": 500, "risk": 100, "factors": True},
    "100 clusters": {"n": 1000, "follows": 0.7, "clusters": 100},
}


def cohort(
    rng, n, given=0, risk=1.0, step=0, kept=1.0, survey=False, clusters=0, effect=None, noise=None, drives=0
):
    """A target, and the normal score of each row's date of enrolment. Follow-up ends on one day for all.

    W acts through a curve and a product, and its first column makes the hazard rise or fall with time.
    """
    w, late = rng.normal(size=(given, n)), rng.normal(size=n)
    late = drives + np.sqrt(max(1 - np.var(drives), 0)) * late
    log_risk, shape, units = np.zeros(n), 1.0, None
    if given:
        log_risk = 0.7 * w[0] + 0.5 * np.abs(w[1]) + 0.3 * w[1] * w[2] - 0.4
        shape, late = np.exp(0.25 * w[0]), 0.5 * w[0] + 0.87 * late
    if clusters:
        units = np.arange(n) % clusters
        log_risk = 0.7 * rng.normal(size=clusters)[units]
    exposure = rng.exponential(size=n) / risk / np.exp(log_risk)
    if noise:  # A log-normal time, whose hazards are far from proportional.
        exposure = np.exp(noise * rng.normal(size=n) - log_risk)
    times, ends = (effect(exposure) if effect else exposure) ** (1 / shape), 2 * ndtr(-late)
    if step:
        times, ends = np.ceil(times / step), np.ceil(ends / step)
    seen = times <= ends
    rows = seen | (rng.random(n) < kept)
    weights = np.where(seen, 1, 1 / kept) if kept < 1 else None
    if survey:
        weights = np.exp(0.7 * rng.normal(size=n) + 0.4 * w[0])
    design = RowDesign(weights, units)
    return Target(np.minimum(times, ends), 0, w, np.zeros(given, np.int8), design, seen=seen).take(
        rows
    ), late[rows]


def null_columns(rng, target, late, follows, count):
    """A quarter each: normal, log-normal, common genotypes, and genotypes with 1 to 30 carriers or so."""
    n, units = len(late), target.design.units
    noise = rng.normal(size=(count, n))
    if units is not None:
        noise = (noise + rng.normal(size=(count, units.max() + 1))[:, units]) / np.sqrt(2)
    if len(target.z):
        noise = 0.87 * noise + 0.5 * target.z[rng.integers(len(target.z), size=count)]
    latent = follows * rng.choice([-1, 1], (count, 1)) * late + np.sqrt(1 - follows**2) * noise
    normal, skewed, common, rare = np.split(latent, 4)
    frequencies = rng.uniform(0.05, 0.5, (len(common), 1))
    common = 1.0 * (ndtr(common) < frequencies**2) + (ndtr(common) < 1 - (1 - frequencies) ** 2)
    rare = ndtr(rare) < np.exp(rng.uniform(0, np.log(min(30, n / 5)), (len(rare), 1))) / n
    return np.vstack([normal, np.exp(skewed), common, rare]).astype(np.float32)


def null_factors(rng, late, follows, count):
    """Of levels that differ in size, and in their dates of enrolment."""
    latent = follows * late + np.sqrt(1 - follows**2) * rng.normal(size=(count, len(late)))
    levels = np.exp(rng.uniform(np.log(3), np.log(100), (count, 1))).round()
    return np.floor(levels * ndtr(latent) ** 2)


def p_values(target, block, kind=Kind.CONTINUOUS):
    return np.exp(DependenceTest(target).measure(block, np.full(len(block), kind, np.int8)).log_p)


def log_rank_p_values(target, block):
    """Cox's score test without W, for many columns at once, with Breslow's rule for ties."""
    at_risk = target.y >= target.y[target.seen, None]
    shares = (at_risk / at_risk.sum(axis=1, keepdims=True)).T.astype(np.float32)
    means = block @ shares
    variances = block**2 @ shares.sum(axis=1) - (means**2).sum(axis=1)
    return chi2.sf((block[:, target.seen] - means).sum(axis=1) ** 2 / np.maximum(variances, 1e-9), 1)


def size(_, replications):
    def run(seed, design):
        rng, options = np.random.default_rng([seed, 1]), dict(NULLS[design])
        follows, factors = options.pop("follows", 0), options.pop("factors", False)
        target, late = cohort(rng, **options)
        if factors:
            p = p_values(target, null_factors(rng, late, follows, 250), Kind.UNORDERED)
        else:
            p = p_values(target, block := null_columns(rng, target, late, follows, 1000))
        counts = {str(level): int(np.sum(p < level)) for level in LEVELS}
        if len(target.z) == 0 and target.design.plain and not factors:
            counts["Cox, rare, 0.001"] = int(np.sum(log_rank_p_values(target, block[750:]) < 1e-3))
        return {"tests": int(np.sum(p >= 0)), **counts, "rare, 0.001": int(np.sum(p[750:] < 1e-3))}

    runs = replicate("censored-size", run, [{"design": each} for each in NULLS], replications)
    totals = runs.drop(columns="seed").groupby("design", sort=False).sum(min_count=1)
    for level in LEVELS:
        totals[str(level)] /= level * totals["tests"]
    totals[["rare, 0.001", "Cox, rare, 0.001"]] /= 250 * replications * 1e-3
    show("Share of null columns under each level, over that level", totals.reset_index())


def enrolment(_, replications):
    """The date itself, which decides each row's censoring. Each run has one such column."""

    def run(seed, design):
        found = []
        for draw in range(20):
            options = {key: value for key, value in NULLS[design].items() if key != "follows"}
            target, late = cohort(np.random.default_rng([seed, draw, 2]), **options)
            found.append(p_values(target, ndtr(late)[None])[0])
        return {str(level): np.mean(np.array(found) < level) for level in LEVELS[:3]}

    cells = [{"design": each} for each in ("plain", "20 events", "given")]
    runs = replicate("censored-enrolment", run, cells, replications).drop(columns="seed")
    show(f"The date of enrolment, in {20 * replications} runs", runs.groupby("design").mean().reset_index())


def cox_score_p_value(target, x):
    """Cox's score test of x, with W as linear terms."""
    y, w, seen = target.y, target.z.T, target.seen
    slopes = PHReg(y, w, seen, ties="efron").fit().params if w.size else []
    model, at = PHReg(y, np.c_[w, x], seen, ties="efron"), np.r_[slopes, 0.0]
    score = model.score(at)
    return chi2.sf(score @ np.linalg.solve(-model.hessian(at), score), 1)


def proportional(slope):
    return lambda x, exposure: exposure / np.exp(slope * x)


def changing(early, late, at=0.3):
    def times(x, exposure):
        first = at * np.exp(early * x)
        return np.where(
            exposure < first, exposure / np.exp(early * x), at + (exposure - first) / np.exp(late * x)
        )

    return times


# The options of the cohort; the frequency of a genotype, or None for a normal column; the effect; the level.
SIGNALS = {
    "normal": ({"n": 1000}, None, proportional(0.18), 1e-4),
    "normal, at 0.05": ({"n": 200}, None, proportional(0.22), 0.05),
    "normal, at 5e-8": ({"n": 2000}, None, proportional(0.175), 5e-8),
    "common genotype": ({"n": 1000}, 0.3, proportional(0.27), 1e-4),
    "40 carriers": ({"n": 1000}, 0.02, proportional(0.8), 1e-4),
    "40 protected carriers": ({"n": 1000, "risk": 3}, 0.02, proportional(-0.85), 1e-4),
    "50 events": ({"n": 2000, "risk": 0.022}, None, proportional(0.6), 1e-4),
    "50 rows": ({"n": 50}, None, proportional(0.6), 0.01),
    "five distinct times": ({"n": 1000, "step": 0.4}, None, proportional(0.17), 1e-4),
    "given": ({"n": 1000, "given": 3}, None, proportional(0.19), 1e-4),
    "given, 200 rows": ({"n": 200, "given": 3}, None, proportional(0.3), 0.01),
    "goes with enrolment": ({"n": 1000, "follows": 0.7}, None, proportional(0.2), 1e-4),
    "enrolment itself": ({"n": 1000, "follows": 1}, None, proportional(0.26), 1e-4),
    "U-shaped": ({"n": 1000}, None, lambda x, exposure: exposure / np.exp(0.16 * (x**2 - 1)), 1e-4),
    "early only": ({"n": 1000}, None, changing(0.35, 0, 0.2), 1e-4),
    "crossing": ({"n": 1000}, None, changing(0.25, -0.25), 1e-4),
}


def power(_, replications):
    def run(seed, signal):
        rng = np.random.default_rng([seed, 3])
        options, frequency, effect, level = SIGNALS[signal]
        n = options["n"]
        x = rng.normal(size=n) if frequency is None else 1.0 * rng.binomial(2, frequency, n)
        options = dict(options)
        drives = options.pop("follows", 0) * x
        target, _ = cohort(rng, **options, effect=lambda exposure: effect(x, exposure), drives=drives)
        return {"distcde": p_values(target, x[None])[0] < level, "Cox": cox_score_p_value(target, x) < level}

    runs = replicate("censored-power", run, [{"signal": each} for each in SIGNALS], replications)
    table = runs.drop(columns="seed").groupby("signal", sort=False).mean().reset_index()
    show(f"Power in {replications} runs", table.assign(level=[each[-1] for each in SIGNALS.values()]))


def carriers(_, replications):
    """With 40 carriers Cox's score test rejects too often. Here it is held to its level."""
    options, frequency, effect, level = SIGNALS["40 carriers"]
    n, null, found = options["n"], [], []
    for seed in range(replications):
        rng = np.random.default_rng([seed, 3])
        x = 1.0 * rng.binomial(2, frequency, n)
        target, _ = cohort(rng, n, effect=lambda exposure, x=x: effect(x, exposure))
        found.append(log_rank_p_values(target, x[None])[0])
        others = (rng.random((2, 2000, n), np.float32) < frequency).sum(axis=0, dtype=np.float32)
        null.append(log_rank_p_values(cohort(rng, n)[0], others))
    row = {"null columns": np.size(null), "size over level": np.mean(np.array(null) < level) / level}
    row["power at its true level"] = np.mean(np.array(found) < np.quantile(null, level))
    show("Cox's score test with 40 carriers", [row])


def real_sets(folder):
    from sksurv import datasets
    from sksurv.util import Surv

    rotterdam = pd.read_csv(folder / "survival" / "rotterdam.csv")
    columns = rotterdam.drop(columns=["rownames", "pid", "rtime", "recur", "dtime", "death"])
    found = {"Rotterdam": (columns, Surv.from_arrays(rotterdam.death > 0, rotterdam.dtime))}
    loaders = {"GBSG2": "gbsg2", "WHAS500": "whas500", "Veterans": "veterans_lung_cancer", "ACTG 320": "aids"}
    for name, loader in loaders.items():
        x, y = getattr(datasets, f"load_{loader}")()
        found[name] = x, Surv.from_arrays(*(y[field] for field in y.dtype.names))
    return found


def brier(folder, replications):
    """Threefold cross-validation, once for every 25 replications, from the 5% to the 85% quantile of time."""
    from sksurv.ensemble import RandomSurvivalForest
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.metrics import integrated_brier_score

    sets = real_sets(folder)

    def run(seed, data):
        x, y = sets[data]
        test = np.random.default_rng(seed // 3).permutation(len(y)) % 3 == seed % 3
        times = np.linspace(*np.quantile(y["time"], [0.05, 0.85]), 40)
        numbers = pd.get_dummies(x, drop_first=True).to_numpy(float)
        numbers = (numbers - numbers.mean(axis=0)) / numbers.std(axis=0)
        curves = {}
        # The light ridge only keeps Cox's fit finite where a level has no event.
        peers = {
            "Cox": CoxPHSurvivalAnalysis(alpha=0.1, ties="efron"),
            "forest": RandomSurvivalForest(200, min_samples_leaf=15, random_state=0),
        }
        for name, peer in peers.items():
            steps = peer.fit(numbers[~test], y[~test]).predict_survival_function(numbers[test], True)
            curves[name] = np.c_[np.ones(len(steps)), steps][
                :, np.searchsorted(peer.unique_times_, times, "right")
            ]
        for goal in ("explain", "predict"):
            curves[goal] = (
                distcde.fit_density(x[~test], y[~test], goal=goal).cde.survival(x[test], times).values
            )
        return {name: integrated_brier_score(y, y[test], each, times) for name, each in curves.items()}

    runs = replicate("censored-brier", run, [{"data": each} for each in sets], 3 * max(replications // 25, 1))
    table = runs.drop(columns="seed").groupby("data", sort=False).mean()
    for goal in ("explain", "predict"):
        table[f"{goal} / better peer"] = table[goal] / table[["Cox", "forest"]].min(axis=1)
    show(f"Integrated Brier score, in {runs.seed.max() + 1} splits", table.reset_index())


def simulated(rng, n, risk=1.0, step=0.0, sharp=False):
    """Censoring follows `late`, which is null, and `a`, which is not. `true` is the uncensored time."""
    a, b, late, *noise = rng.normal(size=(10, n))
    if sharp:
        true = np.exp(-a - 0.7 * np.abs(b) + 0.25 * rng.normal(size=n)) / risk
    else:
        true = (rng.exponential(size=n) / risk / np.exp(0.8 * a + 0.7 * np.abs(b) - 0.5)) ** np.exp(-0.25 * a)
    ends = 3 * ndtr(-0.8 * late - 0.6 * a)
    if step:
        true, ends = np.ceil(true / step) * step, np.ceil(ends / step) * step
    columns = {"a": a, "b": b, "late": late, **{f"noise{at}": each for at, each in enumerate(noise)}}
    return pd.DataFrame(columns | {"time": np.minimum(true, ends), "event": true <= ends, "true": true})


FITS = {
    "1,000 rows": {"n": 1000},
    "50 rows": {"n": 50},
    "95% censored": {"n": 2000, "risk": 0.025},
    "six distinct times": {"n": 1000, "step": 0.5},
    "little noise": {"n": 1000, "sharp": True},
}


def calibration(_, replications):
    """Against the uncensored times of new rows, in one run for every ten replications."""

    def run(seed, design):
        rng = np.random.default_rng([seed, 4])
        rows, new = simulated(rng, **FITS[design]), simulated(rng, **FITS[design] | {"n": 4000})
        fit = distcde.fit_density(rows, "time", event="event", exclude="true")
        low, high = fit.cde.interval(new, 0.9).values.T
        at = min(1.0, fit.cde.diagnostics["end_of_follow_up"])
        found = {name: name in fit.cde.selected for name in ("a", "b", "late")}
        return found | {
            "90% interval covers": np.mean((low <= new.true) & (new.true <= high)),
            "risk by 1": float(fit.cde.cdf(new, at).mean()),
            "true risk": np.mean(new.true <= at),
            "event_ratio": float(fit.cde.evaluate(new).event_ratio),
        }

    runs = replicate("censored-fits", run, [{"design": each} for each in FITS], max(replications // 10, 1))
    table = runs.drop(columns="seed").groupby("design", sort=False).mean().reset_index()
    show(f"Selection and calibration, in {runs.seed.max() + 1} runs", table)


def wide(*_):
    """The response of `benchmarks.scale` as a log time, censored by another of the columns."""
    SCRATCH.mkdir(exist_ok=True)
    path = scale.table(SCRATCH, 5000, 50_000)
    group = zarr.open_group(path, mode="r")
    times, ends = np.exp(group["y"][:]), 4 * group["x"][100]
    roles = {"response": np.minimum(times, ends), "event": times <= ends, "given": "w"}
    rows = []
    for function in (distcde.screen, distcde.fit_density):
        with scale.workers(2) as client:
            before, start = client.run(os.getpid), time.monotonic()
            with scale.peak_memory(client) as peaks:
                result = function(path, **roles, exclude=["y", "d", "outcome"])
            row = {"call": function.__name__, "seconds": time.monotonic() - start}
            row |= {
                "client MB": peaks[0],
                "worker MB": max(peaks[1:]),
                "restarted": client.run(os.getpid) != before,
            }
        found = result.selected if "selected" in result else result.screen_q_value < 0.05
        rows.append(row | {"found": " ".join(result.covariate.values[found.values])})
    show("5,000 × 50,000 on two workers of 1 GB; x3, x17 and x41 matter, and x100 censors", rows)


def tall(*_):
    data, rows = simulated(np.random.default_rng(5), 1_000_000, risk=0.2), []
    for function, given in ((distcde.screen, ["a", "b"]), (distcde.fit_density, [])):
        with one_core():
            start = time.process_time()
            result = function(data, "time", event="event", given=given, exclude="true")
        row = {"call": function.__name__, "CPU seconds": time.process_time() - start}
        found = result.selected if "selected" in result else result.screen_q_value < 0.05
        row |= {"p of late": float(result.screen_p_value.sel(covariate="late"))}
        rows.append(row | {"found": " ".join(result.covariate.values[found.values])})
    show("A million rows; a and b matter, and the screen is given both", rows)


if __name__ == "__main__":
    parts = (size, enrolment, power, carriers, brier, calibration, wide, tall)
    run_parts(__doc__, {part.__name__: part for part in parts}, replications=200)
