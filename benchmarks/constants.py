"""Whether what the paper leaves unstated accounts for the gaps to its tables.

python -m benchmarks.constants [smoothed_out | refinement | coefficients ...] [--replications N]
"""

import argparse
from unittest.mock import patch

import numpy as np

import distcde
from benchmarks.common import rate, replicate, show
from distcde.datasets.designs import _quadratic_terms
from distcde.estimands.ate import paper_estimate
from distcde.replication.cells import DESIGNS, ESTIMATORS, MAX_REPLICATIONS, has_treatment
from distcde.replication.cells import TableCell as Cell
from distcde.replication.compare import published
from distcde.selection import subsets

SPREADS, QUARTILES = (0.8, 1, 1.25, 1.5, 2, 3), (0.25, 0.5, 0.75)


def recovery_by_limit(seed, design, n):
    """On samples that `distcde simulate` does not draw by default."""
    frame = distcde.datasets.simulate(design, n, 100, MAX_REPLICATIONS + seed)
    roles = (
        {"response": "d", "exclude": "y"}
        if has_treatment(design)
        else {"response": "y", "reference": QUARTILES}
    )

    def hit(spreads):
        fit = distcde.fit_density(
            frame,
            **roles,
            given="w",
            method="paper",
            refine="optimize",
            smoothed_out=(spreads, 0.9),
            progress=False,
        )
        return int(set(fit.cde.selected) == {"w", *frame.attrs["relevant"]})

    return {str(each): hit(each) for each in SPREADS}


def smoothed_out(replications):
    grid = [{"design": design, "n": n} for design in DESIGNS for n in (250, 500, 1000)]
    runs = replicate("constants-smoothed-out", recovery_by_limit, grid, replications)
    rates = runs.drop(columns="seed").groupby(["design", "n"]).mean()
    paper = [published(Cell("cv", "", design, n, 100), "exact") for design, n in rates.index]
    gaps = (rates.sub(paper, axis=0) ** 2).mean() ** 0.5
    show(
        "The original CV at p=100",
        gaps.rename("RMS gap to the paper").rename_axis("limit, in sd").reset_index(),
    )


def exact_recovery(seed, design, constant):
    frame = distcde.datasets.simulate(design, 2000, 100, seed)
    with patch.object(subsets, "_constant", lambda _: constant):
        fit = distcde.fit_density(frame, "d", given="w", exclude="y", method="paper", progress=False)
    return {"hit": int(set(fit.cde.selected) == {"w", *frame.attrs["relevant"]})}


def refinement(replications):
    cells = [Cell("modified-cv", "rho", design, 2000, 100) for design in (4, 5, 6)]
    grid = [{"design": cell.design, "constant": each} for cell in cells for each in (0.8, 1.06, 1.4, 1.85)]
    runs = replicate("constants-refinement", exact_recovery, grid, replications)
    table = runs.groupby(["design", "constant"]).hit.agg(rate).unstack().reset_index()
    table = table.assign(paper=[published(cell, "exact") for cell in cells])
    show("Modified-CV with one fixed c, n=2,000, p=100", table)


def interval_lengths(seed, spread, draw):
    """Design 4, with the baseline's coefficients from that `draw`, or from a new one for each sample."""
    frame = distcde.datasets.simulate(4, 500, 100, seed)
    baseline = np.random.default_rng([0, seed] if draw is None else [1, draw]).normal(0.3, spread, 9)
    terms = frame.w.to_numpy() * _quadratic_terms(*frame[["xc1", "xc3", "xd1"]].to_numpy().T)
    noise = np.random.default_rng([2, seed]).normal(size=len(frame))
    frame["y"] = baseline @ terms + frame.d * distcde.datasets.true_effects(frame) + noise
    rows = {name: paper_estimate(frame, "y", "d", "w", name, seed)[0] for name in ESTIMATORS}
    return {name: row[3] - row[2] for name, row in rows.items()}


def coefficients(replications):
    readings = {
        "variance 0.7, redrawn": (0.7**0.5, None),
        "standard deviation 0.7, redrawn": (0.7, None),
        **{f"standard deviation 0.7, draw {draw}": (0.7, draw) for draw in range(4)},
    }
    rows = []
    for name, (spread, draw) in readings.items():
        cell = {"spread": spread, "draw": draw}
        runs = replicate("constants-coefficients", interval_lengths, [cell], replications)
        rows.append({"reading": name} | runs[list(ESTIMATORS)].mean().to_dict())
    paper = {name: published(Cell(name, "rho", 4, 500, 100), "length") for name in ESTIMATORS}
    show("Length of the 95% interval: Design 4, n=500, p=100", [*rows, {"reading": "the paper"} | paper])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (smoothed_out, refinement, coefficients)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--replications", type=int, default=100)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.replications)
