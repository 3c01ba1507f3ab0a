"""Coverage and error of `estimate_survival` and `estimate_iv`, beside grf and DoubleML on the same draws.

python -m benchmarks.survival_and_iv FOLDER [survival | iv | peers | weak | harsh | wide | tall ...]

FOLDER is where `wide` writes its table of 1 GB. `peers` needs R's grf.
"""

import resource
import time
import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import distcde
from benchmarks.common import replicate, run_parts, show

SIZES = {"nonlinear": (600, 100), "many weak": (600, 100), "100 rows": (100, 10)}
CELLS = [{"design": each} for each in SIZES]
HORIZONS = np.array([0.25, 0.5, 0.75, 1.0])
SHAPE, LOG_HAZARD_RATIO, SLOPE = 1.3, -0.5, 1.0


def indices(design, x):
    """Three functions of the covariates, with variances near one, that have much in common."""
    if design == "many weak":
        return [x[:, start : start + 40].sum(axis=1) / np.sqrt(40) for start in (0, 5, 10)]
    a, b, c, d = x.T[:4]
    if design == "100 rows":
        return [0.7 * a + 0.7 * b, 0.8 * a + 0.6 * c, 0.7 * a + 0.5 * c + 0.5 * d]
    return [
        np.sin(1.5 * a) + 0.5 * (b**2 - 1),
        0.6 * a + (np.abs(b) - 0.8) + 0.5 * a * c,
        0.8 * np.tanh(2 * a) + 0.8 * (np.abs(b) - 0.8) + 0.5 * d,
    ]


def covariates(design, seed):
    rng = np.random.default_rng([seed, list(SIZES).index(design)])
    x = rng.standard_normal(SIZES[design])
    return rng, pd.DataFrame(x).add_prefix("x"), indices(design, x)


def hazard(index, treated):
    return 0.7 * np.exp(0.8 * index + treated * (LOG_HAZARD_RATIO + 0.2 * index))


def cohort(design, seed):
    """Censoring depends on the covariates and the arm, and hides about a third of the rows' fate."""
    rng, frame, (of_treatment, of_event, of_censoring) = covariates(design, seed)
    d = 1 * (rng.random(len(frame)) < expit(0.7 * of_treatment))
    time = (rng.exponential(size=len(d)) / hazard(of_event, d)) ** (1 / SHAPE)
    censoring = rng.exponential(size=len(d)) / (0.35 * np.exp(0.7 * of_censoring + 0.5 * d))
    return frame.assign(y=np.minimum(time, censoring), event=1 * (time <= censoring), d=d)


@cache
def true_curves(design):
    """Each arm's survival, and the area under it, at the horizons."""
    index = indices(design, np.random.default_rng(0).standard_normal((200_000, 50)))[1]
    times = np.linspace(0, HORIZONS[-1], 101)
    curves = np.array([[np.exp(-hazard(index, arm) * t**SHAPE).mean() for t in times] for arm in (0, 1)])
    areas = np.cumsum(np.c_[[0, 0], (curves[:, 1:] + curves[:, :-1]) / 2], axis=1) * times[1]
    at = np.searchsorted(times, HORIZONS - 1e-9)
    return curves[:, at], areas[:, at]


def holds(limits, truth):
    return (limits[..., 0] <= truth) & (truth <= limits[..., 1])


def survival_run(seed, design):
    (curves, areas), start = true_curves(design), time.process_time()
    found = distcde.estimate_survival(
        cohort(design, seed), "y", "d", event="event", horizons=HORIZONS, progress=False
    )
    row = {"seconds": time.process_time() - start}
    truths = {"risk_difference": curves[0] - curves[1], "rmst_difference": areas[1] - areas[0]}
    for name, truth in (truths | {"arm_survival": curves}).items():
        table = found[name].values[0]
        row[f"{name} covers"] = holds(table[..., 2:4], truth).mean()
        row[f"{name} band"] = holds(found[f"{name}_band"].values[0], truth).all(axis=-1).mean()
    for name, truth in truths.items():
        row[f"{name} error"] = found[name].values[0, -1, 0] - truth[-1]
        row[f"{name} std_error"] = found[name].values[0, -1, 1]
    plain = found.kaplan_meier.values[0, :, -1]
    return row | {"Kaplan-Meier error": plain[0] - plain[1] - truths["risk_difference"][-1]}


def oracle_run(seed, design):
    """The efficient score, with the true propensity and hazards."""
    frame, (curves, areas), times = (
        cohort(design, seed),
        true_curves(design),
        np.linspace(0, HORIZONS[-1], 501),
    )
    of_treatment, of_event, of_censoring = indices(design, frame.filter(like="x").to_numpy())
    y, event, d = (frame[name].to_numpy()[:, None] for name in ("y", "event", "d"))
    means = []
    for arm in (0, 1):
        hazards = hazard(of_event, arm)[:, None]
        cumulative, passed = hazards * times**SHAPE, hazards * np.minimum(times, y) ** SHAPE
        steps = np.diff(event * (y <= times) - passed, prepend=0)
        weights = np.exp(cumulative + 0.35 * np.exp(0.7 * of_censoring + 0.5 * arm)[:, None] * times)
        chances = expit((2 * arm - 1) * 0.7 * of_treatment)[:, None]
        scores = np.exp(-cumulative) * (1 - (d == arm) / chances * np.cumsum(steps * weights, axis=1))
        means.append(scores.mean(axis=0))
    gaps = means[1] - means[0]
    return {
        "risk_difference error": np.diff(curves[:, -1]).item() - gaps[-1],
        "rmst_difference error": np.trapezoid(gaps, times) - np.diff(areas[:, -1]).item(),
    }


def grf_run(seed, design):
    from benchmarks.peers_r import run_r

    (curves, areas), found = true_curves(design), run_r("grf_survival", cohort(design, seed), HORIZONS[-1])
    row = {}
    for name, key, truth in (("risk_difference", "alive", curves), ("rmst_difference", "rmst", areas)):
        estimate, error = map(float, found[key])
        missed = estimate - (truth[1, -1] - truth[0, -1])
        row |= {f"{name} error": missed, f"{name} covers": float(abs(missed) < 1.96 * error)}
    return row | {"seconds": found["seconds"]}


def harsh_run(seed, design):
    """The drug does nothing. It came into use late, or else each arm loses its own kind of row."""
    rng = np.random.default_rng([seed, 7])
    if design == "late enrolment":
        enrolled, risk = rng.uniform(0, 8, 1500), rng.standard_normal(1500)
        frame, d = (
            pd.DataFrame({"enrolled": enrolled, "age": risk}),
            rng.random(1500) < expit(0.6 * enrolled - 2.4),
        )
        times, ends, horizon = rng.exponential(12 * np.exp(-0.7 * risk)), 9 - enrolled, 5
    else:
        frame, d = pd.DataFrame(rng.standard_normal((800, 40))).add_prefix("x"), rng.random(800) < 0.5
        risk = frame.sum(axis=1).to_numpy() / np.sqrt(40)
        times, ends = rng.exponential(np.exp(-risk)), rng.exponential(1.3 * np.exp(np.where(d, -risk, risk)))
        horizon = 1
    frame = frame.assign(d=d, y=np.minimum(times, ends), event=times <= ends)
    found = distcde.estimate_survival(frame, "y", "d", event="event", horizons=horizon, progress=False)
    table, known = found.risk_difference.values[0, 0], frame[frame.event | (frame.y >= horizon)]
    risks = (known.y < horizon).groupby(known.d).mean()
    return {
        "risk_difference error": table[0],
        "risk_difference covers": float(holds(table[2:4], 0)),
        "Kaplan-Meier error": -np.diff(found.kaplan_meier.values[0, :, -1]).item(),
        "complete rows error": risks[True] - risks[False],
    }


def instrumented(design, seed):
    """Two instruments, one continuous and one binary, and an error that treatment and outcome share."""
    rng, frame, (of_instrument, of_outcome, of_treatment) = covariates(design, seed)
    shared, own, other, noise = rng.standard_normal((4, len(frame)))
    z, offer = 0.7 * of_instrument + own, 1 * (rng.random(len(frame)) < expit(0.5 * of_outcome))
    d = 0.6 * z + 0.5 * offer + of_treatment + 0.8 * shared + 0.6 * other
    return frame.assign(z=z, offer=offer, d=d, y=SLOPE * d + of_outcome + 0.8 * shared + 0.6 * noise)


def iv_record(found):
    table = found.slope.values[0]
    return {
        "slope error": table[0] - SLOPE,
        "slope std_error": table[1],
        "slope covers": float(holds(table[2:4], SLOPE)),
        "robust covers": float(holds(found.slope_robust_interval.values[0], SLOPE)),
        "overidentified": float(found.overidentification_p_value.item() < 0.05),
    }


def iv_run(seed, design):
    start = time.process_time()
    found = distcde.estimate_iv(instrumented(design, seed), "y", "d", ["z", "offer"], progress=False)
    return iv_record(found) | {"seconds": time.process_time() - start}


def doubleml_run(seed, design):
    import doubleml

    from benchmarks.estimand_peers import mean

    start = time.process_time()
    np.random.seed(seed)  # noqa: NPY002 - DoubleML draws its folds from the global state
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data = doubleml.DoubleMLData(instrumented(design, seed), "y", "d", z_cols=["z", "offer"])
        model = doubleml.DoubleMLPLIV(data, mean(), mean(), mean()).fit()
    missed, seconds = model.coef[0] - SLOPE, time.process_time() - start
    return {
        "slope error": missed,
        "slope covers": float(abs(missed) < 1.96 * model.se[0]),
        "seconds": seconds,
    }


def weak_run(seed, instruments, concentration):
    """1,000 rows, errors with a correlation of 0.9, and noise that grows with the first instrument."""
    rng = np.random.default_rng([seed, instruments, concentration])
    z, (shared, noise) = rng.standard_normal((1000, instruments)), rng.standard_normal((2, 1000))
    d = z.sum(axis=1) * np.sqrt(concentration / 1000 / instruments) + shared
    y = SLOPE * d + (0.9 * shared + 0.44 * noise) * np.sqrt(0.75 + 0.25 * z[:, 0] ** 2)
    found = distcde.estimate_iv(pd.DataFrame(z).add_prefix("z").assign(d=d, y=y), "y", "d", "z*")
    fitted = z @ np.linalg.lstsq(z, d)[0]
    plain = fitted @ y / (fitted @ d)
    error = np.linalg.norm(fitted * (y - plain * d)) / (fitted @ d)
    return iv_record(found) | {
        "2SLS error": plain - SLOPE,
        "2SLS covers": float(abs(plain - SLOPE) < 1.96 * error),
        "bounded": float(np.isfinite(found.slope_robust_interval).all()),
    }


def summarised(runs, keys=("design",)):
    """Means, but for the errors, which give their root mean square and their mean."""
    grouped = runs.drop(columns="seed").groupby(list(keys), sort=False)
    table = grouped.mean()
    for name in [each for each in table if each.endswith(" error")]:
        table[name.replace("error", "bias")] = table.pop(name)
        table[name.replace("error", "RMSE")] = grouped[name].apply(lambda each: np.sqrt(np.mean(each**2)))
    return table


def part(name, function, cells=CELLS):
    def run(_, replications):
        table = summarised(replicate(f"censored-iv-{name}", function, cells, replications))
        show(name, table.T.reset_index(names="figure"))

    return run


def peers(folder, replications):
    part("oracle", oracle_run)(folder, replications)
    part("grf", grf_run)(folder, replications)
    part("doubleml", doubleml_run)(folder, replications)


def weak(_, replications):
    cells = [{"instruments": k, "concentration": c} for k in (1, 3, 30) for c in (0, 10, 100)]
    runs = replicate("censored-iv-weak", weak_run, cells, 4 * replications)
    grouped = runs.groupby(["instruments", "concentration"])
    shares = grouped[["slope covers", "robust covers", "bounded", "overidentified", "2SLS covers"]].mean()
    show("weak instruments", shares.join(grouped[["slope error", "2SLS error"]].median()).reset_index())


def wide(folder, _):
    from benchmarks import scale

    path, rng = scale.table(folder, 5000, 50_000), np.random.default_rng(1)
    roles = next(scale.columns(5000, 50_000))
    index, d, shared = roles["y"] - roles["y"].mean(), roles["d"], rng.standard_normal(5000)
    # The table's `y` is no candidate, so the planted columns alone confound, and the treatment does nothing.
    times = rng.exponential(size=5000) * np.exp(-0.4 * index)
    censoring = rng.exponential(size=5000) * np.exp(0.5 - 0.5 * d - 0.4 * roles["w"])
    dose = d + 0.5 * index + shared
    columns = {"t": np.minimum(times, censoring), "seen": times <= censoring, "dose": dose}
    t, seen, dose, pay = (
        pd.Series(each, name=name) for name, each in (columns | {"pay": index + shared}).items()
    )
    calls = {
        "risk_difference": lambda **more: distcde.estimate_survival(path, t, "d", event=seen, **more),
        "slope": lambda **more: distcde.estimate_iv(path, pay, dose, "d", **more),
    }
    rows = []
    for name, call in calls.items():
        with scale.workers(2) as client, scale.peak_memory(client) as peaks:
            start, found = time.perf_counter(), call(given="w", exclude=["y", "outcome"], progress=False)
            estimate, error = found[name].values.reshape(-1, 5)[-1, :2]
            row = {"seconds": time.perf_counter() - start, "client MB": peaks[0], "worker MB": max(peaks[1:])}
        rows.append({"estimate of": name, "errors from the truth": estimate / error, **row})
        rows[-1]["selected"] = found.cde.selected
    show("5,000 × 50,000 on two workers of 1 GB", rows)


def tall(*_):
    SIZES["nonlinear"] = (1_000_000, 6)
    survival, iv = survival_run(0, "nonlinear"), iv_run(0, "nonlinear")
    rows = [
        {"estimate of": name, "CPU seconds": row["seconds"]}
        | {"errors from the truth": row[f"{name} error"] / row[f"{name} std_error"]}
        for name, row in (("risk_difference", survival), ("slope", iv))
    ]
    show(
        f"A million rows, in at most {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB", rows
    )


if __name__ == "__main__":
    parts = {"survival": part("survival", survival_run), "iv": part("iv", iv_run)}
    parts["harsh"] = part("harsh", harsh_run, [{"design": each} for each in ("late enrolment", "dropout")])
    run_parts(__doc__, parts | {"peers": peers, "weak": weak, "wide": wide, "tall": tall}, 100)
