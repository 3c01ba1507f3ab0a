"""How often the default selects exactly the true covariates, and how often it selects any under the null.

python -m benchmarks.selection [recovery | signals | size | nothing ...] [--replications 200]
"""

import argparse

import numpy as np

import distcde
from benchmarks import designs
from benchmarks.common import rate, replicate, show
from distcde.data.preparation import prepare
from distcde.data.sweeps import follow
from distcde.engine.runner import Runner
from distcde.selection.procedures import select
from distcde.selection.settings import Settings

SIZES = (250, 500, 1000)
# Modified-CV at p = 100, from Mei, Ouyang and Yang.
PAPER = {
    1: (0.466, 0.894, 0.985),
    2: (0.699, 0.911, 0.981),
    3: (0.466, 0.875, 0.975),
    4: (0.263, 0.714, 0.939),
    5: (0.395, 0.642, 0.886),
    6: (0.161, 0.529, 0.866),
}
WIDE_NULLS = [name for name in designs.NULLS if name not in ("independent", "rare binary X and Y")]


def selected(frame):
    """The selection step of `fit_density`, without the ρ̂ and the density that it reports beside it."""
    response, exclude = ("d", ["y"]) if "d" in frame else ("y", [])
    with Runner(progress=False) as runner:
        sample = prepare(runner, frame, roles={"response": response, "given": "w"}, exclude=exclude)
        roles = sample.roles
        found = follow(
            runner, select(runner, sample, roles["response"][0], roles["given"], Settings(), rank=False)
        )
    return {sample.names[position] for position in found.chosen}


def outcome(frame):
    found, truth = selected(frame), set(frame.attrs["relevant"])
    return {"exact": int(found == truth), "missed": len(truth - found), "extra": len(found - truth)}


def recovery(replications):
    def run(design, n, seed):
        return outcome(distcde.datasets.simulate(design, n, 100, seed))

    runs = replicate("recovery", run, [{"design": d, "n": n} for d in PAPER for n in SIZES], replications)
    exact = runs.groupby(["design", "n"]).exact.agg(rate)
    rows = [
        {
            "Design": design,
            **{f"n={n}": f"{exact[design, n]} ({paper:.3f})" for n, paper in zip(SIZES, rates, strict=True)},
        }
        for design, rates in PAPER.items()
    ]
    show("Exact recovery at p=100 (the paper's Modified-CV in brackets)", rows)


def signals(replications):
    def run(signal, seed):
        return outcome(designs.signal(signal, 1000, 100, seed))

    runs = replicate("signals", run, [{"signal": name} for name in designs.SIGNALS], replications)
    show("Exact recovery at n=1,000, p=100", runs.groupby("signal", sort=False).exact.agg(rate).reset_index())


def size(replications):
    def run(null, seed):
        ranked = distcde.screen(designs.null(null, 500, 20, seed), "y", given="w", anchors=16, progress=False)
        return {"rejected": float((ranked.screen_p_value.dropna("covariate") < 0.05).mean())}

    runs = replicate("size", run, [{"null": name} for name in designs.NULLS], replications)
    table = runs.groupby("null", sort=False).rejected.agg(
        lambda each: f"{np.mean(each):.3f} ± {each.sem():.3f}"
    )
    show("Share of null columns rejected at the 5% level, n=500", table.reset_index())


def nothing(replications):
    def run(null, seed):
        return outcome(designs.null(null, 500, 5000, seed))

    runs = replicate("nothing", run, [{"null": name} for name in WIDE_NULLS], replications)
    table = runs.groupby("null", sort=False).exact.agg(rate).reset_index(name="nothing selected")
    show("5,000 irrelevant columns, n=500", table)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (recovery, signals, size, nothing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--replications", type=int, default=200)
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options.replications)
