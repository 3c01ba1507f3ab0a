"""Whether the constants that the paper leaves unstated account for the gaps to its tables.

python -m benchmarks.constants [--replications 200]
"""

import argparse
from unittest.mock import patch

import distcde
from benchmarks.common import rate, replicate, show
from distcde.replication.cells import Cell
from distcde.replication.compare import published
from distcde.selection import refine, subsets


def screening(seed, design, constant):
    frame = distcde.datasets.simulate(design, 250, 100, seed)
    widths = {name: constant * frame[name].std() * 250 ** (-1 / 6) for name in ("y", "w")}
    options = {"method": "paper", "reference": (0.25, 0.5, 0.75), "bandwidths": widths, "progress": False}
    top = distcde.screen(frame, "y", given="w", **options).rho.to_series().nlargest(4).index
    return {"hit": int(set(frame.attrs["relevant"]) <= set(top))}


def refinement(seed, design, constant):
    frame = distcde.datasets.simulate(design, 2000, 100, seed)
    with patch.object(subsets, "_constant", lambda _: constant):
        fit = distcde.fit_density(frame, "d", given="w", exclude="y", method="paper", progress=False)
    return {"hit": int(set(fit.cde.selected) == {"w", *frame.attrs["relevant"]})}


def original(seed, design, constant):
    """A regressor counts as smoothed out once h passes `constant` sd, or λ half of its bound."""
    frame = distcde.datasets.simulate(design, 500, 100, seed)
    roles = {"response": "d", "exclude": "y"} if "d" in frame else {"response": "y"}
    with patch.multiple(refine, _OUT_IN_SPREADS=constant, _OUT_SHARE_OF_BOUND=0.5):
        fit = distcde.fit_density(
            frame, **roles, given="w", method="paper", refine="optimize", progress=False
        )
    return {"hit": int(set(fit.cde.selected) == {"w", *frame.attrs["relevant"]})}


def compare(title, function, constants, cells, measure, replications):
    grid = [{"design": cell.design, "constant": constant} for cell in cells for constant in constants]
    runs = replicate(f"constants-{function.__name__}", function, grid, replications)
    table = runs.groupby(["design", "constant"]).hit.agg(rate).unstack().reset_index()
    show(title, table.assign(paper=[published(cell, measure) for cell in cells]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    count = parser.parse_args().replications
    cells = [Cell("screening", "quantile-rho", design, 250, 100) for design in (1, 2, 3)]
    compare("Quantile-ρ, n=250, p=100", screening, (1.06, 1.5), cells, "all", count)
    cells = [Cell("modified-cv", "rho", design, 2000, 100) for design in (4, 5, 6)]
    compare("Modified-CV with one fixed c, n=2,000, p=100", refinement, (0.8, 1.06), cells, "exact", count)
    cells = [Cell("cv", "rho", design, 500, 100) for design in (1, 4)]
    compare("The original CV with a laxer rule, n=500, p=100", original, (1.0,), cells, "exact", count)
