"""The jobs that are timed against an earlier release. They use only what release 0.1 has.

python benchmarks/workloads.py CASE DATA [--dense]

Each takes the data folder and whether to be small, and gives a call that returns numbers to compare.
"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import distcde

ROWS, COLUMNS = 20_000, 2000
RHC_LEAKS = ["ptid", "sadmdte", "dschdte", "dthdte", "lstctdte", "t3d30", "death"]


def floats(rng, columns):
    return rng.normal(size=(columns, ROWS)).T


def genotypes(rng, columns):
    draws, shares = rng.random((2, columns, ROWS), dtype=np.float32), rng.uniform(0.05, 0.5, (columns, 1))
    return (draws < shares).sum(axis=0, dtype=np.int8).T


def mostly_zero(rng, columns):
    x = sparse.random(ROWS, columns, 0.05, "csc", np.float32, rng)
    return x.toarray() if "--dense" in sys.argv else x


def wide_table(make, columns=COLUMNS, responses=1):
    rng = np.random.default_rng(0)
    x = make(rng, columns)
    y = (x[:, :3] @ np.ones(3) / 10)[:, None] + rng.normal(size=(ROWS, responses))
    return {"y": y[:, 0] if responses == 1 else y, "x": x}


def screening(make, _, small):
    data = wide_table(make, 8 if small else COLUMNS)

    def call():
        found = distcde.screen(data, "y", progress=False)
        return {"ρ̂": found.rho.values, "log p": np.log(found.screen_p_value.values)}

    return call


def screening_given_ten(make, columns, _, small):
    data = wide_table(make, 8 if small else columns)
    data["w"] = np.random.default_rng(1).normal(size=(ROWS, 10))
    data["y"] = data["y"] + data["w"].sum(axis=1) / 3

    def call():
        return {"ρ̂": distcde.screen(data, "y", given="w_*", progress=False).rho.values}

    return call


def acic_table(folder):
    truth = pd.read_csv(min(folder.glob("acic2016/zymu_*.csv")))
    return pd.read_csv(folder / "acic2016/x.csv").assign(d=truth.z, y=np.where(truth.z, truth.y1, truth.y0))


def rhc_table(folder):
    return pd.read_csv(folder / "rhc/rhc.csv", index_col=0).drop(columns=RHC_LEAKS)


def forecast_tables(part=1):
    return [distcde.datasets.simulate(1, n // part, 10, seed=n) for n in (ROWS, 100_000)]


def effect(frame, small, *roles, **options):
    frame = frame.head(1300) if small else frame

    def call():
        estimate, error = distcde.estimate_ate(frame, *roles, progress=False, **options).ate.values[0, :2]
        return {"ATE": estimate, "its standard error": error}

    return call


def acic(folder, small):
    return effect(acic_table(folder), small, "y", "d")


def rhc(folder, small):
    return effect(rhc_table(folder), small, "dth30", "swang1", treated="RHC", missing="impute")


def quantiles(_, small):
    train, new = forecast_tables(40 if small else 1)
    fit = distcde.fit_density(train, "y", given="w", progress=False)
    return lambda: {"quantiles": fit.cde.quantile(new, [0.05, 0.5, 0.95]).values[:2000]}


CASES = {
    "floats": partial(screening, floats),
    "genotypes": partial(screening, genotypes),
    "sparse": partial(screening, mostly_zero),
    **{
        f"{make.__name__}_given_ten_{columns}": partial(screening_given_ten, make, columns)
        for make in (genotypes, floats)
        for columns in (COLUMNS, 10_000)
    },
    "acic": acic,
    "rhc": rhc,
    "quantiles": quantiles,
}

if __name__ == "__main__":
    from common import cpu_seconds, one_core  # beside this file, and not beside the other release

    warnings.simplefilter("ignore", distcde.DistcdeWarning)
    case, folder, found = CASES[sys.argv[1]], Path(sys.argv[2]), {}
    with one_core():
        case(folder, True)()  # loads the compiled kernels
        call = case(folder, False)
    seconds = cpu_seconds(lambda: found.update(call()))
    print(json.dumps({"seconds": seconds, "numbers": {key: each.tolist() for key, each in found.items()}}))
