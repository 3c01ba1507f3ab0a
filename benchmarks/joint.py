"""Joint densities: log scores on real data, and selection of a covariate that moves only the dependence.

    python -m benchmarks.joint FOLDER [real] [selection] [--replications 5]

`real` needs R with np, once: its densities are kept in scratch/joint_np.jsonl. Our own side is run anew.
`selection` resumes from scratch/joint_selection.jsonl.
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr

import distcde
from benchmarks.common import one_core, rate, replicate, run_parts, show
from benchmarks.peers_r import rscript

SPLITS = 3
# np's search takes time in proportion to the square of the rows.
TRAINING_ROWS, TEST_ROWS = 400, 1000
ROWS, NOISE_COLUMNS = 1000, 100
MOVED = ("correlation", "both tails", "which tail", "V shape")


def real_sets(folder):
    """Each has its two responses first. The list was fixed before any of them was fitted."""
    geyser = pd.read_csv(folder / "small/geyser.csv")
    nhefs = pd.read_csv(folder / "nhefs/NHEFS.csv").astype({"sex": bool, "race": bool, "qsmk": bool})
    star = pd.read_csv(folder / "trials/star_kindergarten.csv")
    sets = {
        "geyser": geyser.join(geyser.shift().add_prefix("last_")),
        "blood pressure": nhefs[["sbp", "dbp", "age", "wt82", "ht", "sex", "race"]],
        "weight, twice": nhefs[["wt71", "wt82", "age", "ht", "sex", "qsmk"]],
        "test scores": star[["readk", "mathk", "birth", "stark", "gender", "lunchk"]],
        "power plant": pd.read_csv(folder / "uci/power.csv")[["y", "x2", "x1", "x3", "x4"]],
    }
    return {name: dequantised(frame.dropna()) for name, frame in sets.items()}


def dequantised(frame):
    """Spread each response over the gaps to its neighbours, so that no method gains by spikes on ties."""
    rng = np.random.default_rng(0)
    for name in frame.columns[:2]:
        values, places = np.unique(frame[name], return_inverse=True)
        edges = np.r_[values[0], (values[1:] + values[:-1]) / 2, values[-1]]
        frame = frame.assign(**{name: rng.uniform(edges[places], edges[places + 1])})
    return frame


def split(frame, seed):
    rows = frame.iloc[np.random.default_rng(seed).permutation(len(frame))]
    training = min(TRAINING_ROWS, 2 * len(frame) // 3)
    return rows[:training], rows[training : training + TEST_ROWS]


def np_densities(train, test):
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "rows.csv")
        pd.concat([train, test]).to_csv(path, index=False)  # R reads True and False as a factor
        started = time.monotonic()
        command = [rscript(), Path(__file__).with_name("joint.R"), path, str(len(train))]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return {"densities": [float(each) for each in printed.split()], "seconds": time.monotonic() - started}


def peer_runs(sets):
    cells = [{"name": name} for name in sets]
    return replicate("joint_np", lambda seed, name: np_densities(*split(sets[name], seed)), cells, SPLITS)


def real(folder, _):
    sets, table = real_sets(folder), []
    for name, runs in peer_runs(sets).groupby("name", sort=False):
        logs, seconds, chains, impossible = [], [], [], 0
        for run in runs.itertuples():
            train, test = split(sets[name], run.seed)
            responses = list(train.columns[:2])
            with one_core():
                started = time.process_time()
                fit = distcde.fit_density(train, responses, progress=False)
                seconds.append(time.process_time() - started)
                independent = sum(fit.cde.marginal(each).cde.logpdf(test).values for each in responses)
                joint = fit.cde.logpdf(test).values
            peer = np.log(np.maximum(run.densities, 1e-300))
            # A row past an inferred bound has no finite score. It is counted, and left out for every method.
            possible = np.isfinite(joint)
            impossible += np.count_nonzero(~possible)
            # np's Gaussian tails can underflow, so it is also scored with no row below our own worst.
            floored = np.maximum(peer, joint[possible].min())
            logs.append(np.array([joint, independent, peer, floored])[:, possible])
            chains.append(fit.cde.diagnostics["chain_share"])
        joint, independent, peer, spared = np.hstack(logs)
        # The splits share their rows, so the error is that of one split.
        error = np.std(joint - spared) / np.sqrt(len(test))
        table.append(
            {
                "set": name,
                "rows": len(train),
                "joint": joint.mean(),
                "independent": independent.mean(),
                "np": peer.mean(),
                "np, floored": spared.mean(),
                "gain on that": f"{np.mean(joint - spared):.3f} ± {error:.3f}",
                "impossible rows": impossible,
                "chains": np.mean(chains),
                "seconds": np.mean(seconds),
            }
        )
    show(f"Mean held-out joint log score over {SPLITS} splits; higher is better", table)


def normal_scores(kind, x, rng):
    """Two standard normal columns, whatever x is. Only how they depend on each other may change with it."""
    first, other = rng.normal(size=(2, len(x)))

    def blend(partner, share):
        return np.array([first, share * partner + np.sqrt(1 - share**2) * other])

    if kind == "correlation":
        return blend(first, 0.3 + 0.35 * x)
    if kind == "both tails":  # Gaussian against Student's t, with the same Kendall's tau
        heavy = ndtri(stdtr(1.5, blend(first, 0.5) / np.sqrt(rng.chisquare(1.5, len(x)) / 1.5)))
        return np.where(x > 0, heavy, blend(first, 0.5))
    if kind == "which tail":  # Clayton's copula against its mirror image
        clayton = ndtri(
            (1 + rng.exponential(size=(2, len(x))) / rng.gamma(1 / 1.5, size=len(x))) ** (-1 / 1.5)
        )
        return np.where(x > 0, clayton, -clayton)
    if kind == "V shape":  # uncorrelated at every x
        return blend(ndtri(np.abs(2 * ndtr(first) - 1)), 0.4 * x)
    return blend(first, 0.6)


def simulated(kind, seed):
    rng = np.random.default_rng([seed, *kind.encode()])
    frame = pd.DataFrame(rng.uniform(-1, 1, (ROWS, NOISE_COLUMNS + 3))).add_prefix("x")
    first, second = normal_scores(kind, frame["x0"].to_numpy(), rng)
    y1, y2 = frame["x1"] + np.exp(0.3 * frame["x1"]) * first, np.exp(0.5 * (frame["x2"] + second))
    if kind == "none, zeros and counts":
        y1, y2 = y1.clip(lower=0), np.floor(3 * y2)
    return frame.assign(y1=y1, y2=y2)


def selection_run(seed, kind):
    frame = simulated(kind, seed)
    fit = distcde.fit_density(frame, ["y1", "y2"], progress=False)
    moving = set(fit["covariate"].values[fit["moves_dependence"].values])
    in_margins = set(fit["covariate"].values[fit["moves_margin"].any("response").values])
    false = moving - ({"x0"} if kind in MOVED else set())
    return {
        "found": "x0" in moving,
        "by a margin": "x0" in in_margins,
        "false": bool(false),
        "margin's own": bool(false & {"x1", "x2"}),
    }


def selection(_, replications):
    cells = [{"kind": kind} for kind in (*MOVED, "none", "none, zeros and counts")]
    runs = replicate("joint_selection", selection_run, cells, replications)
    table = [
        {
            "x0 moves": kind,
            "x0 found": rate(own["found"]),
            "by either margin": rate(own["by a margin"]),
            "any false": rate(own["false"]),
            "x1 or x2": rate(own["margin's own"]),
        }
        for kind, own in runs.groupby("kind", sort=False)
    ]
    show(f"Selected for the dependence: {ROWS:,} rows, {NOISE_COLUMNS} columns of noise", table)


if __name__ == "__main__":
    run_parts(__doc__, {"real": real, "selection": selection}, replications=5)
