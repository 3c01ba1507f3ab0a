"""Our CPU time and accuracy beside those of np, statsmodels, FOCI, hyppo and DoubleML, on the same data.

python -m benchmarks.peers [criterion] [search] [density] [selection] [screening] [effect]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from hyppo.conditional import ConditionalDcorr
from scipy.stats import norm
from statsmodels.nonparametric.kernel_density import KDEMultivariateConditional

import distcde
from benchmarks.common import cpu_seconds, one_core, rate, show
from benchmarks.effects_common import METHODS, rmse
from benchmarks.peers_r import run_r
from distcde.datasets import simulate, true_mean
from distcde.kernels.kinds import Kind
from distcde.kernels.leave_one_out import cv_losses
from distcde.kernels.training import ContinuousTraining

REPLICATIONS = 20
# np and statsmodels cannot take 100 candidates, so they get W, the three that matter and one that does not.
FIVE = ["w", "xc1", "xc2", "xc3", "xd1"]
# np's search is stopped at this many times our time.
CAP_RATIO = 120


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def fit(frame, **options):
    return distcde.fit_density(frame, "y", given="w", progress=False, **options)


def statsmodels_density(frame, bandwidths):
    return KDEMultivariateConditional([frame.y], frame[FIVE].to_numpy(), "c", "ccccu", bandwidths, rng=0)


def contest(runs, measure, summary):
    """A row for each method, from its (score, seconds) by replication. The first is the unit of time."""
    rows = []
    for method in runs[0]:
        scores, seconds = np.array([run[method] for run in runs], dtype=float).T
        rows.append({"method": method, measure: summary(scores), "CPU seconds": seconds.mean()})
    return [row | {"time ratio": row["CPU seconds"] / rows[0]["CPU seconds"]} for row in rows]


def criterion():
    bandwidths, kinds = np.array([0.8, 0.5, 0.5, 0.5, 0.5, 0.2]), [Kind.CONTINUOUS] * 4 + [Kind.UNORDERED]

    def ours(frame):
        training = ContinuousTraining.of(frame[FIVE].to_numpy(), np.array(kinds), frame.y.to_numpy())
        return cv_losses(training, bandwidths[None], "gaussian", np.arange(len(frame))).mean()

    def with_np(frame):
        found = run_r("criterion", frame[["y", *FIVE]], *bandwidths)
        seconds = found["seconds"] / int(found["evaluations"][0])
        return f"np {found['version'][0]}", float(found["value"][0]), seconds

    def with_statsmodels(frame):
        value, seconds = timed(statsmodels_density(frame, bandwidths).imse, bandwidths)
        return "statsmodels", float(np.squeeze(value)), seconds

    table = []
    # The cost of statsmodels is cubic in n.
    for n, peer in ((2000, with_np), (250, with_statsmodels)):
        frame = simulate(1, n, 100)
        value, own = ours(frame), cpu_seconds(lambda frame=frame: [ours(frame) for _ in range(25)]) / 25
        name, theirs, seconds = peer(frame)
        row = {"n": n, "peer": name, "our seconds": own, "peer's seconds": seconds, "ratio": seconds / own}
        table.append(row | {"our CV": value, "relative difference": abs(theirs / value - 1)})
    show("One evaluation of least-squares CV, five regressors", table)


def search():
    frame = simulate(1, 1000, 100)
    selected = fit(frame, method="paper").cde.selected
    own = np.mean([cpu_seconds(lambda: fit(frame, method="paper")) for _ in range(3)])
    found = run_r("search", frame[["y", *FIVE]], cap=CAP_RATIO * own)
    row = {"our seconds": own, "we select": ", ".join(selected), "np's seconds": found["seconds"]}
    row |= {"np finished": found["finished"], "ratio": found["seconds"] / own}
    show("The paper's procedure at n=1,000, p=100, and np's cv.ls search on five regressors", [row])


def density():
    n, runs = 250, []
    for seed in range(REPLICATIONS):
        frame = simulate(1, n + 500, 100, seed)
        train, new = frame[:n], frame[n:]
        five = train[["y", *FIVE]]

        def ours(data, new=new, **options):
            return fit(data, **options).cde.pdf(new).values

        def rule_of_thumb(five=five, new=new):
            return statsmodels_density(five, "normal_reference").pdf([new.y], new[FIVE].to_numpy())

        found = run_r("density", frame[["y", *FIVE]], n)
        run = {
            "default, five regressors": timed(ours, five),
            "default, p=100": timed(ours, train),
            "paper, five regressors": timed(ours, five, method="paper"),
            "paper, p=100": timed(ours, train, method="paper"),
            "np cv.ml, five regressors": (np.array(found["densities"], dtype=float), found["seconds"]),
            "statsmodels rule of thumb, five regressors": timed(rule_of_thumb),
        }
        truth = norm.logpdf(new.y - true_mean(new))
        runs.append({name: (np.mean(truth - np.log(f)), seconds) for name, (f, seconds) in run.items()})
    table = contest(runs, "log score lost", lambda lost: f"{lost.mean():.3f} ± {pd.Series(lost).sem():.3f}")
    show(f"Design 1 at n={n}: fitting, and the densities of 500 new rows against the true ones", table)


def fast_wave(seed):
    """A signal too fine for a few cosines or a rule-of-thumb bandwidth, but plain to nearest neighbours."""
    frame = simulate(1, 1000, 20, seed)
    frame["y"] = np.sin(12 * frame.xc1) + 0.3 * (frame.y - true_mean(frame))
    frame.attrs["relevant"] = ["xc1"]
    return frame


def selection():
    cases = {
        "Design 1, n=2,000, p=100": lambda seed: simulate(1, 2000, 100, seed),
        "y = sin(12·x) + 0.3·noise, n=1,000, p=20": fast_wave,
    }
    for case, draw in cases.items():
        runs = []
        for frame in map(draw, range(REPLICATIONS)):
            found = run_r("foci", frame)
            run = {
                "fit_density(tune=False)": timed(lambda frame=frame: fit(frame, tune=False).cde.selected),
                "FOCI": (found["selected"], found["seconds"]),
            }
            # FOCI cannot be given W, so W is one of its candidates, and counts neither for it nor against it.
            relevant = set(frame.attrs["relevant"])
            runs.append({name: (set(kept) - {"w"} == relevant, spent) for name, (kept, spent) in run.items()})
        show(f"Selection: {case}", contest(runs, "exact recovery", rate))


def screening():
    def by_rho(frame, **options):
        return distcde.screen(frame, "y", given="w", progress=False, **options).rho.to_series()

    def by_distance(frame):
        statistic, y, w = ConditionalDcorr(use_cov=False).statistic, frame.y.to_numpy(), frame.w.to_numpy()
        return frame.drop(columns=["y", "w"]).apply(lambda x: statistic(x.to_numpy(), y, w))

    runs = []
    for seed in range(REPLICATIONS):
        frame = simulate(1, 150, 10, seed)
        run = {
            "ρ̂, default": timed(by_rho, frame),
            "ρ̂, paper": timed(by_rho, frame, method="paper"),
            "hyppo's conditional distance correlation": timed(by_distance, frame),
        }
        relevant = set(frame.attrs["relevant"])
        runs.append({name: (relevant <= set(s.nlargest(4).index), spent) for name, (s, spent) in run.items()})
    show("Screening: Design 1, n=150, p=10", contest(runs, "all three in the top four", rate))


def effect():
    runs = []
    for seed in range(REPLICATIONS):
        frame = simulate(6, 500, 20, seed)
        run = {name: method(frame, seed, "w") for name, method in METHODS.items()}
        runs.append({name: (r["estimate"] - frame.attrs["ate"], r["seconds"]) for name, r in run.items()})
    show("The average treatment effect: Design 6, n=500, p=20", contest(runs, "RMSE", rmse))


def warm_up(names):
    """Loads the compiled kernels, which a process does once."""
    frame = simulate(1, 300, 10)
    for method in ("paper", "auto"):
        fit(frame, method=method).cde.pdf(frame)
    if "effect" in names:
        for method in METHODS.values():
            method(simulate(6, 300, 10), 0, "w")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (criterion, search, density, selection, screening, effect)}
    names = sys.argv[1:] or list(parts)
    if not set(names) <= set(parts):
        sys.exit(__doc__)
    warnings.simplefilter("ignore", distcde.DistcdeWarning)
    with one_core():
        warm_up(names)
        for name in names:
            parts[name]()
