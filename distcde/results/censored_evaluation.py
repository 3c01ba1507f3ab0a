"""How well a fit of a censored time predicts rows that it has not seen, which are censored too."""

from typing import Any

import numpy as np
from scipy.stats import kstest

from distcde.density.numerics.censored_scores import brier_terms, concordance, event_ratio
from distcde.kernels.kinds import Floats
from distcde.kernels.limits import FEW, MANY
from distcde.results.prediction import Prediction
from distcde.results.variables import Variable

CENSORED_SCORES = {
    "time": Variable(("time",), "time at which survival is scored"),
    "brier": Variable(("time",), "Brier score, weighted by the inverse chance of being followed so long"),
    "integrated_brier": Variable((), "mean of brier over its times; lower is better"),
    "integrated_brier_std_error": Variable((), "standard error of integrated_brier"),
    "concordance": Variable((), "share of pairs whose restricted means are in the order of their times"),
    "event_ratio": Variable((), "events seen over events expected; 1 for a calibrated fit"),
    "event_ratio_p_value": Variable((), "p-value for an event_ratio of 1"),
}


def censored_terms(rows: Prediction, seed: int) -> tuple[dict[str, Floats], dict[str, Any], Floats]:
    """Each row's term of the scores that are means; the other variables; and the times of `brier`.

    A row that outlives the fit's follow-up counts as censored at its end.
    """
    horizon = rows.fit.horizon
    assert horizon is not None
    seen = rows.events() & (rows.y[:, 0] <= horizon)
    times = np.minimum(rows.y[:, 0], horizon)
    before, at = rows.ask("cumulative_hazard", np.c_[np.nextafter(times, -1), times]).T
    logs = np.where(seen, rows.ask("logpdf", times[:, None])[:, 0], -at)

    # Past this, a tenth of the rows would have to stand for all.
    points = np.quantile(times, 1 - 1 / FEW) * (np.arange(MANY) + 0.5) / MANY
    briers = brier_terms(rows.ask("survival", points), times, seen, points)

    above, below = np.exp(-np.where(seen, before, at)), np.exp(-at) * seen
    pit = 1 - above + np.random.default_rng(seed).random(rows.n) * (above - below)
    values = {"brier": briers.mean(axis=0), "pit": pit, "pit_p_value": kstest(pit, "uniform").pvalue}
    values["concordance"] = concordance(rows.ask("mean")[:, 0], times, seen)
    values["event_ratio"], values["event_ratio_p_value"] = event_ratio(before, at, seen)
    return {"log_score": logs, "integrated_brier": briers.mean(axis=1)}, values, points
