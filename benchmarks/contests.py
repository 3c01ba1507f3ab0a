"""The default effect estimate on problems that others simulated: ACIC 2016 and 2017, and RealCause.

python -m benchmarks.contests FOLDER [PART ...]

FOLDER holds acic2016-contest/, acic2017/ and realcause/, each with its covariates and simulated outcomes.
"""

from functools import cache, partial

import numpy as np
import pandas as pd

from benchmarks.common import rate, replicate, run_parts, show
from benchmarks.effects_common import quiet_study
from distcde import InputError

read_csv, read_parquet = cache(pd.read_csv), cache(pd.read_parquet)


def acic2016(folder, setting):
    rows = read_parquet(folder / "acic2016-contest/outcomes.parquet").query("setting == @setting")
    return read_csv(folder / "acic2016-contest/x.csv").assign(d=rows.z.values, y=rows.y.values)


def acic2017(folder, setting, replication):
    """The table, and the true ATE."""
    rows = read_parquet(folder / "acic2017/outcomes.parquet")
    rows = rows[(rows.setting == setting) & (rows.replication == replication)]
    return read_csv(folder / "acic2017/x.csv").assign(d=rows.z.values, y=rows.y.values), rows.alpha.mean()


def psid(folder, sample):
    """The table, and the true ATE."""
    every = read_parquet(folder / "realcause/lalonde_psid_outcomes.parquet")
    rows = every[every["sample"] == sample].sort_values("row")
    covariates = read_parquet(folder / "realcause/lalonde_psid_x.parquet")
    return covariates.assign(d=rows.t.values, y=rows.y.values), every.ite.mean()


def interval(frame, effect, seed):
    names = ("estimate", "error", "lower", "upper")
    try:
        study = quiet_study(frame, "y", "d", seed=seed, effect=effect)
    except InputError:
        return dict.fromkeys(names, np.nan)
    return dict(zip(names, study[effect].values[0], strict=False))


def contest(folder, replications):
    def run(seed, setting):
        return interval(acic2016(folder, setting), "att", seed)

    truth = read_csv(folder / "acic2016-contest/truth.csv")
    ours = replicate("contest", run, [{"setting": each} for each in truth.setting.tolist()], replications)
    theirs = read_csv(folder / "acic2016-contest/contestants.csv").rename(columns={"satt": "estimate"})
    runs = pd.concat([ours.assign(method="distcde"), theirs]).merge(truth, on="setting")
    table = [
        {
            "method": method,
            "problems": own.estimate.count(),
            "RMSE": np.sqrt(np.mean(((own.estimate - own.satt_mu) / own.sd_y) ** 2)),
            "covers": np.mean((own.lower <= own.satt_mu) & (own.satt_mu <= own.upper)),
            "width": np.mean((own.upper - own.lower) / own.sd_y),
        }
        for method, own in runs.groupby("method")
    ]
    ranked = pd.DataFrame(table).sort_values("RMSE", ignore_index=True)
    show(
        "The sample ATT, in standard deviations of y",
        ranked[(ranked.index < 5) | (ranked.method == "distcde")],
    )


def thin_overlap(folder, replications):
    def run(problem, seed, **cell):
        frame, truth = problem(folder, **cell)
        return interval(frame, "ate", seed) | {"truth": truth}

    even = [{"setting": at, "replication": each} for each in (1, 2, 3) for at in range(2, 33, 2)]
    samples = [{"sample": each} for each in range(10)]
    table = []
    for name, problem, cells in (("acic2017", acic2017, even), ("psid", psid, samples)):
        runs = replicate(f"overlap-{name}", partial(run, problem), cells, replications)
        table.append(
            {
                "problems": name,
                "runs": len(runs),
                "refused": runs.estimate.isna().sum(),
                "RMSE": np.sqrt(np.mean((runs.estimate - runs.truth) ** 2)),
                "mean SE": runs.error.mean(),
                "covers": rate((runs.lower <= runs.truth) & (runs.truth <= runs.upper)),
            }
        )
    show("95% intervals of the ATE under thin overlap", table)


if __name__ == "__main__":
    run_parts(__doc__.splitlines()[0], {"contest": contest, "overlap": thin_overlap}, 1)
