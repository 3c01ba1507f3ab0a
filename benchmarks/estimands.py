"""Coverage and error of the effects beyond one average, beside DoubleML and grf, and on published data.

python -m benchmarks.estimands FOLDER [designs | published ...] [--replications N]

FOLDER holds 401k/sipp1991.dta, nhefs/ and did/mpdta.csv. The peers run on the first 25 tables.
"""

import numpy as np
import pandas as pd

import distcde
from benchmarks import estimand_designs as designs
from benchmarks.common import replicate, run_parts, show

PEER_RUNS = 25


def judged(table, truth, band=None):
    """From statistics on the last axis."""
    table = np.asarray(table).reshape(-1, 5)
    found = {"square": np.mean((table[:, 0] - truth) ** 2), "covers": np.mean(holds(table[:, 2:4], truth))}
    return found | ({} if band is None else {"band": all(holds(band, truth))})


def holds(limits, truth):
    low, high = np.asarray(limits).reshape(-1, 2).T
    return (low <= truth) & (truth <= high)


def qte(frame, truth, seed):
    found = distcde.estimate_quantile_effects(frame, "y", "d", quantiles=designs.QUARTILES, seed=seed)
    return found, judged(found.qte, truth, found.qte_band)


def dose(frame, truth, seed):
    found = distcde.estimate_dose_response(frame, "y", "d", seed=seed)
    curve = judged(found.dose_response, designs.dose_curve(found.dose.values), found.dose_response_band)
    return found, judged(found.slope, truth) | {"band": curve["band"], "curve": curve["covers"]}


def cate(frame, truth, seed):
    found, new = distcde.estimate_cate(frame, "y", "d", seed=seed), designs.new_rows(seed)
    exact = set(found.covariate.values[found.modifier.values[0]]) == {"x2", "x60"}
    tests = {"right modifiers": exact, "test rejects": found.ranking_p_value.item() < 0.05}
    return found, judged(found.cde.effect(designs.table(new)), designs.conditional_effect(new)) | tests


def constant(frame, truth, seed):
    found = distcde.estimate_cate(frame, "y", "d", seed=seed)
    tests = {"right modifiers": not found.modifier.any(), "test rejects": found.ranking_p_value.item() < 0.05}
    return found, judged(found.ate, truth) | tests


def late(frame, truth, seed):
    found = distcde.estimate_late(frame, "y", "d", "z", seed=seed)
    return found, judged(found.late, truth, found.late_robust_interval)


def did(frame, truth, seed):
    found = distcde.estimate_did(frame, "y", unit="unit", time="time", first_treated="first", seed=seed)
    band = all(holds(found.event_study_band, designs.did_effect(found.event_time.values)))
    return found, judged(found.att, truth) | {
        "band": band,
        "test rejects": found.pretrend_p_value.item() < 0.05,
    }


def arms(frame, truth, seed):
    found = distcde.estimate_ate(frame, "y", "d", control=0, seed=seed)
    return found, judged(found.ate, truth, found.ate_band)


def lost(frame, truth, seed):
    found = distcde.estimate_ate(frame, "y", "d", missing_outcomes="weight", seed=seed)
    return found, judged(found.ate, truth)


OURS = {each.__name__: each for each in (qte, dose, cate, constant, late, did, arms, lost)}
CELLS = [{"estimand": name, "confounding": kind} for name in OURS for kind in designs.CONFOUNDING]
CELLS.append({"estimand": "weak_late", "confounding": "nonlinear"})


def one_run(seed, estimand, confounding):
    frame, truth = designs.draw(estimand, confounding, seed)[0], designs.truth(estimand, confounding)
    found, record = OURS[estimand.removeprefix("weak_")](frame, truth, seed)
    return record | {"warns": bool(set(found.cde.diagnostics["warning_kinds"]) - {"note"})}


def on_designs(_, replications):
    from benchmarks import estimand_peers as peers

    keys = ["estimand", "confounding"]
    ours = replicate("estimands", one_run, CELLS, replications)
    compared = [cell for cell in CELLS if cell["estimand"] in peers.PEERS]
    theirs = replicate("estimand-peers", peers.errors, compared, min(replications, PEER_RUNS))
    table = ours.drop(columns="seed").set_index(keys).astype(float).groupby(keys, sort=False).mean()
    table["RMSE"] = table.pop("square") ** 0.5
    for name, runs in (("ours", ours[ours.seed < PEER_RUNS]), ("peer", theirs)):
        table[f"{name}, first {PEER_RUNS}"] = runs.groupby(keys).square.mean() ** 0.5
    show(f"Shares of {replications} runs", table.reset_index())


def on_published(folder, _):
    sipp = pd.read_stata(folder / "401k" / "sipp1991.dta").drop(columns=["nifa", "tw"])
    nhefs = pd.read_csv(folder / "nhefs" / "NHEFS.csv")
    before = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]
    light = nhefs[nhefs.smokeintensity <= 25].dropna(subset="wt82_71")
    panel = distcde.estimate_did(
        folder / "did" / "mpdta.csv",
        "lemp",
        unit="countyreal",
        time="year",
        first_treated="first.treat",
        covariates=[],
    )
    tables = {
        "401(k) LATE": distcde.estimate_late(sipp, "net_tfa", "p401", "e401").late,
        "401(k) quartiles": distcde.estimate_quantile_effects(
            sipp, "net_tfa", "e401", quantiles=designs.QUARTILES, exclude="p401"
        ).qte,
        "NHEFS slope": distcde.estimate_dose_response(
            light, "wt82_71", "smkintensity82_71", covariates=before
        ).slope,
        "NHEFS, weighted for loss": distcde.estimate_ate(
            nhefs, "wt82_71", "qsmk", covariates=before, missing_outcomes="weight"
        ).ate,
        "mpdta, cohort 2004": panel.cohort_att.sel(cohort=2004).dropna("period"),
        "mpdta, over event times": panel.att_over_event_times,
        "mpdta, over cohorts": panel.att_over_cohorts,
    }
    rows = [(name, *row[:2]) for name, table in tables.items() for row in table.values.reshape(-1, 5)]
    show("With the defaults", pd.DataFrame(rows, columns=["effect", "estimate", "standard error"]))
    print(f"\nPre-trends in mpdta: p = {panel.pretrend_p_value.item():.5f}")


if __name__ == "__main__":
    run_parts(__doc__, {"designs": on_designs, "published": on_published}, 100)
