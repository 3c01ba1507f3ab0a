"""The default effect estimate on published data sets, and on ACIC 2016 problems beside DoubleML.

python -m benchmarks.effects_data FOLDER [--seeds 5] [--acic-seeds 1]

FOLDER holds 401k/sipp1991.dta, nhefs/nhefs_complete.dta, rhc/rhc.csv, lalonde/{nsw_dw,cps_controls}.dta,
lalonde/psid_controls.csv, trials/{star_kindergarten,indo_rct}.csv, survey/nhanes.csv and
acic2016/{x,zymu_*}.csv.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.common import replicate, show
from benchmarks.effects_common import METHODS, quiet_study

NHEFS = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]
RHC_LEAKS = ["ptid", "sadmdte", "dschdte", "dthdte", "lstctdte", "t3d30", "death"]
RHC_MOSTLY_MISSING = ["cat2", "adld3p", "urin1"]


def problem(folder, name):
    """The data, outcome and treatment, and the options that only name roles."""
    if name == "401(k)":
        return (folder / "401k/sipp1991.dta", "net_tfa", "e401"), {"exclude": ["p401", "nifa", "tw"]}
    if name == "NHEFS":
        return (folder / "nhefs/nhefs_complete.dta", "wt82_71", "qsmk"), {"covariates": NHEFS}
    if name.startswith("RHC"):
        gappy = [] if name == "RHC" else RHC_MOSTLY_MISSING
        options = {"exclude": RHC_LEAKS + gappy, "treated": "RHC", "missing": "impute"}
        return (folder / "rhc/rhc.csv", "dth30", "swang1"), options
    nsw, cps = (pd.read_stata(folder / f"lalonde/{part}.dta") for part in ("nsw_dw", "cps_controls"))
    return (pd.concat([nsw[nsw.treat == 1], cps]), "re78", "treat"), {"exclude": "data_id"}


def published(folder, seed, name):
    arguments, options = problem(folder, name)
    study = quiet_study(*arguments, seed=seed, **options)
    warnings = study.cde.diagnostics["warning_kinds"]
    (estimate, error), (att, att_error) = study.ate.values[0, :2], study.att.values[0, :2]
    overlap = "overlap" in warnings
    return {
        "estimate": estimate,
        "std_error": error,
        "att": att,
        "att_error": att_error,
        "overlap": overlap,
        "warnings": warnings,
    }


def acic(folder, seed, name, method):
    truth = pd.read_csv(folder / f"acic2016/{name}.csv")
    frame = pd.read_csv(folder / "acic2016/x.csv").assign(d=truth.z, y=np.where(truth.z, truth.y1, truth.y0))
    return METHODS[method](frame, seed) | {"truth": (truth.mu1 - truth.mu0).mean()}


def show_published(folder, seeds):
    cells = [{"name": name} for name in ("401(k)", "NHEFS", "RHC", "RHC, fuller columns", "NSW and CPS")]
    runs = replicate("effects_published", partial(published, folder), cells, seeds)
    table = [
        {
            "data": name,
            "ATE, seed 0": cell.estimate.iloc[0],
            "least": cell.estimate.min(),
            "greatest": cell.estimate.max(),
            "largest SE": cell.std_error.max(),
            "range / least SE": np.ptp(cell.estimate) / cell.std_error.min(),
            "ATT, seed 0": cell.att.iloc[0],
            "its range / least SE": np.ptp(cell.att) / cell.att_error.min(),
            "its SE": cell.att_error.iloc[0],
            "overlap warning": f"{cell.overlap.sum()} of {len(cell)}",
        }
        for name, cell in runs.groupby("name", sort=False)
    ]
    show(f"Defaults on published data, over {seeds} seeds", table)


def rhc_models(folder, seed, models):
    arguments, options = problem(folder, "RHC")
    if models == "logistic, on all columns":
        logistic = make_pipeline(StandardScaler(), LogisticRegression(max_iter=500))
        options |= {"select": "none", "propensity_model": logistic, "outcome_model": logistic}
    study = quiet_study(*arguments, seed=seed, **options).isel(outcome=0)
    treated = study.treatment == 1
    return {
        "ATE": study.ate.values[0],
        "propensity's log loss": -float(np.log(study.propensity.where(treated, 1 - study.propensity)).mean()),
        "outcome's Brier score": float(((study.observed - study.mu1.where(treated, study.mu0)) ** 2).mean()),
    }


def show_rhc_models(folder):
    cells = [{"models": models} for models in ("default", "logistic, on all columns")]
    runs = replicate("effects_rhc", partial(rhc_models, folder), cells, 1)
    show("RHC: the estimate beside the held-out errors of its models", runs.drop(columns="seed"))


def show_trials_and_surveys(folder):
    star = pd.read_csv(folder / "trials/star_kindergarten.csv").query("stark in ['small', 'regular']")
    star = star.assign(score=star.readk + star.mathk).drop(columns=["readk", "mathk"])
    schools = {"treated": "small", "given": "schoolidk", "cluster": "schoolidk", "missing": "impute"}
    survey = {
        "treated": 2,
        "strata": "SDMVSTRA",
        "cluster": "SDMVPSU",
        "weights": "WTMEC2YR",
        "missing": "drop",
    }
    trial = {"treated": "1_indomethacin", "exclude": ["id", "bleed"], "missing": "impute"}
    nsw = pd.read_stata(folder / "lalonde/nsw_dw.dta").query("treat == 1").drop(columns="data_id")
    psid = pd.concat([nsw, pd.read_csv(folder / "lalonde/psid_controls.csv")])
    studies = {
        "STAR": ("ate", quiet_study(star, "score", "stark", **schools)),
        "NHANES": ("unadjusted", quiet_study(folder / "survey/nhanes.csv", "HI_CHOL", "RIAGENDR", **survey)),
        "Indomethacin": ("risk_ratio", quiet_study(folder / "trials/indo_rct.csv", "outcome", "rx", **trial)),
        "NSW and PSID": ("att", quiet_study(psid, "re78", "treat")),
    }
    table = [
        {
            "data": name,
            "variable": key,
            **study[key][0].to_series(),
            "warnings": study.cde.diagnostics["warning_kinds"],
        }
        for name, (key, study) in studies.items()
    ]
    show("Trials and surveys, with seed 0", table)


def show_acic(folder, seeds):
    names = sorted(path.stem for path in folder.glob("acic2016/zymu_*.csv"))
    cells = [{"name": name, "method": method} for name in names for method in METHODS]
    runs = replicate("effects_acic", partial(acic, folder), cells, seeds)
    table = [
        {
            "method": method,
            "RMSE": np.sqrt(np.mean((cell.estimate - cell.truth) ** 2)),
            "largest error": np.max(np.abs(cell.estimate - cell.truth)),
            "mean SE": cell.std_error.mean(),
            "covered": f"{np.sum((cell.lower < cell.truth) & (cell.truth < cell.upper))} of {len(cell)}",
            "CPU seconds": cell.seconds.median(),
        }
        for method, cell in runs.groupby("method")
    ]
    show(f"{len(names)} ACIC 2016 problems, {seeds} seeds each", table)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--acic-seeds", type=int, default=1)
    arguments = parser.parse_args()
    show_published(arguments.folder, arguments.seeds)
    show_rhc_models(arguments.folder)
    show_trials_and_surveys(arguments.folder)
    show_acic(arguments.folder, arguments.acic_seeds)


if __name__ == "__main__":
    main()
