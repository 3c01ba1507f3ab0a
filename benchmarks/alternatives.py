"""What a user would otherwise run on the jobs of `workloads`, in CPU seconds on one core.

python -m benchmarks.alternatives DATA [screens | effects | quantiles ...]

It needs R with FOCI. A slow peer is timed on some columns, and scaled up.
"""

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from sklearn.feature_selection import mutual_info_regression

import distcde
from benchmarks import workloads
from benchmarks.common import cpu_seconds, run_parts, show
from benchmarks.effects_common import METHODS
from benchmarks.peers_r import run_r

MUTUAL_COLUMNS, FOCI_COLUMNS = 200, 20
LEVELS = np.array([0.05, 0.5, 0.95])
LIGHTGBM = {"n_jobs": 1, "verbose": -1}


def ranked(name, score, truth, scale=1, repeats=1):
    found = []
    seconds = scale * cpu_seconds(lambda: found.append(np.asarray(score())), repeats)
    hits = np.isin(np.argsort(-found[0])[: len(truth)], truth).sum()
    return {"method": name, "seconds": seconds, "planted on top": f"{hits} of {len(truth)}"}


def screens(*_):
    data, truth = workloads.wide_table(workloads.floats), range(3)
    x, y = data["x"], data["y"]
    trees = LGBMRegressor(importance_type="gain", **LIGHTGBM)
    foci = run_r("foci", pd.DataFrame(x[:, :FOCI_COLUMNS]).add_prefix("x").assign(y=y).iloc[:, ::-1])
    rows = [
        ranked("distcde", lambda: distcde.screen(data, "y", progress=False).screen_evidence, truth, 1, 2),
        ranked(
            "mutual_info_regression",
            lambda: mutual_info_regression(x[:, :MUTUAL_COLUMNS], y, random_state=0),
            truth,
            workloads.COLUMNS / MUTUAL_COLUMNS,
        ),
        ranked("LightGBM's gain", lambda: trees.fit(x, y).feature_importances_, truth),
        {
            "method": "FOCI",
            "seconds": foci["seconds"] * workloads.COLUMNS / FOCI_COLUMNS,
            "planted on top": " ".join(foci.get("selected", [])),
        },
    ]
    show("20,000 × 2,000 floats", rows)


def effects(folder, _):
    rhc = workloads.rhc_table(folder)
    rhc = rhc.assign(d=1 * (rhc.pop("swang1") == "RHC"), y=1 * (rhc.pop("dth30") == "Yes"))
    rhc = rhc.fillna(rhc.median(numeric_only=True)).fillna("none")
    rhc.columns = rhc.columns.str.replace(r"\W", "_", regex=True)
    rows = []
    for name, frame in {"ACIC": workloads.acic_table(folder), "RHC": rhc}.items():
        for method, study in METHODS.items():
            study(frame.head(1300), 0)  # loads the compiled kernels
            seconds = cpu_seconds(lambda study=study, frame=frame: study(frame, 0))
            rows.append({"data": name, "method": method, "seconds": seconds})
    show("estimate_ate", rows)


def quantiles(*_):
    train, new = workloads.forecast_tables()
    x, new_x = train.drop(columns="y"), new.drop(columns="y")
    fit = distcde.fit_density(train, "y", given="w", progress=False)
    trees = [LGBMRegressor(objective="quantile", alpha=each, **LIGHTGBM).fit(x, train.y) for each in LEVELS]
    methods = {
        "distcde": lambda: fit.cde.quantile(new, LEVELS).values,
        "LightGBM": lambda: np.column_stack([each.predict(new_x) for each in trees]),
    }
    rows = []
    for name, predict in methods.items():
        errors = new.y.to_numpy()[:, None] - predict()
        loss = np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()
        rows.append({"method": name, "seconds": cpu_seconds(predict), "pinball loss": loss})
    show("Three quantiles for 100,000 new rows", rows)


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (screens, effects, quantiles)}, 1)
