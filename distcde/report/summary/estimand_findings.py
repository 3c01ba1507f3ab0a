"""For each effect beyond one average: its finding about one outcome, in plain words."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from distcde.report.summary import words
from distcde.report.summary.study_summary import POPULATIONS
from distcde.results.variables import diagnostics_of, settings_of

_MOST_TOLD = 5


class _Words:
    """`one` is the result at one outcome."""

    def __init__(self, one: xr.Dataset) -> None:
        self.settings, self.diagnostics = settings_of(one), diagnostics_of(one)
        self.treatment = words.name(self.settings.get("treatment"))
        self.outcome = words.outcome(one["outcome"].item(), self.diagnostics["counted_as_one"])
        self.treated = f"{self.treatment} = {words.name(self.settings.get('treated'))}"

    def told(self, statistics: xr.DataArray) -> str:
        return words.with_interval(statistics, self.settings["level"])


def _arms(one: xr.Dataset) -> str:
    say = _Words(one)
    changes = [
        f"with {words.name(each['contrast'].item())}, by {say.told(each)}" for each in one["ate"][:_MOST_TOLD]
    ]
    return (
        f"On average, against {say.treatment} = {words.name(say.settings['control'])}, the other arms change "
        f"{say.outcome}: {'; '.join(changes)}."
    )


def _qte(one: xr.Dataset) -> str:
    say, levels, (low, high) = _Words(one), one["quantile"].values, one["qte_band"].values.T
    middle = int(np.abs(levels - 0.5).argmin())

    def quantile(at: int) -> str:
        return "median" if levels[at] == 0.5 else f"{words.level(levels[at])} quantile"

    text = (
        f"For {POPULATIONS[say.settings['effect']]}, {say.treated} moves the {quantile(middle)} of "
        f"{say.outcome} by {say.told(one['qte'][middle])}."
    )
    if others := [at for at in dict.fromkeys((0, len(levels) - 1)) if at != middle]:
        moves = " and ".join(
            f"the {quantile(at)} by {words.number(*one['qte'].values[at, :2])}" for at in others
        )
        shift = (
            "One shift of the whole distribution fits inside the band."
            if low.max() <= high.min()
            else "The effect differs between quantiles, by more than chance explains."
        )
        text += f" It moves {moves}. {shift}"
    if len(heaped := levels[one["qte"].values[:, 1] == 0]):
        text += (
            f" At {words.listed([*map(words.level, heaped)])} both arms lie on a point mass, so a quantile "
            "shows nothing: see the distribution function."
        )
    return text


def _dose(one: xr.Dataset) -> str:
    say, doses = _Words(one), one["dose"].values
    text = f"On average, one more unit of {say.treatment} changes {say.outcome} by {say.told(one['slope'])}."
    if len(doses) > 1:
        low, high = one["dose_effect_band"].values.T
        flat = " A flat curve fits inside the band." if np.all((low <= 0) & (high >= 0)) else ""
        text += (
            f" From a dose of {words.point(doses[0])} to {words.point(doses[-1])}, it changes by "
            f"{say.told(one['dose_effect'][-1])}.{flat}"
        )
    return text


def _cate(one: xr.Dataset) -> str:
    say, p_value = _Words(one), one["ranking_p_value"].item()
    text = f"On average, {say.treated} changes {say.outcome} by {say.told(one['ate'])}."
    if modifiers := one["covariate"].values[one["modifier"].values].tolist():
        low, high = (
            words.number(each, one["ate"].values[1]) for each in np.quantile(one["cate"], [0.1, 0.9])
        )
        text += (
            f" The effect depends on {words.listed(modifiers)}, and for eight rows in ten is put between "
            f"{low} and {high}."
        )
    else:
        text += " No column was shown to modify the effect, which does not prove that it is constant."
    verdict = "is better than chance" if p_value < 0.05 else "was not shown to be better than chance"
    return f"{text} On held-out rows, a ranking by predicted effect {verdict} (p = {words.p_value(p_value)})."


def _late(one: xr.Dataset) -> str:
    say, (low, high), first = _Words(one), one["late_robust_interval"].values, one["first_stage"].values
    instrument, error = words.name(say.settings["instrument"]), one["late"].values[1]
    robust = (
        f"runs from {words.number(low, error)} to {words.number(high, error)}"
        if np.isfinite(low)
        else "has no ends: the data cannot bound the effect"
    )
    text = (
        f"For the {abs(first[0]):.1%} of rows that {instrument} moves, {say.treated} changes {say.outcome} "
        f"by {say.told(one['late'])}. The interval that survives a weak instrument {robust}."
    )
    if min(say.diagnostics["uptake"]) == 0:
        text += f" Nobody is treated in one arm of {instrument}, so these are the rows that would take it up."
    return text


def _did(one: xr.Dataset) -> str:
    say, p_value = _Words(one), one["pretrend_p_value"].item()
    before = "No earlier period can test parallel trends."
    if np.isfinite(p_value):
        before = (
            f"Before treatment, trends {'differ' if p_value < 0.05 else 'were not shown to differ'} (p = "
            f"{words.p_value(p_value)})."
        )
    return (
        f"Over the treated units and periods, treatment changes {say.outcome} by {say.told(one['att'])}. "
        f"{before}"
    )


FINDINGS: dict[str, Callable[[xr.Dataset], str]] = {
    "arms": _arms,
    "qte": _qte,
    "dose": _dose,
    "cate": _cate,
    "late": _late,
    "did": _did,
}

_UNCONFOUNDED = (
    "This is causal only if the columns hold every confounder, and nothing that the treatment affects."
)
ASSUMPTIONS = {
    "arms": _UNCONFOUNDED,
    "qte": (
        f"A quantile effect compares distributions, and is not the effect on given people. {_UNCONFOUNDED}"
    ),
    "dose": _UNCONFOUNDED,
    "cate": f"A modifier marks who gains, and need not be the reason. {_UNCONFOUNDED}",
    "late": (
        "This is causal only if, given the columns, the instrument is as good as random, acts only through "
        "the treatment, and pushes nobody the other way."
    ),
    "did": (
        "This is causal only if, given the covariates, each cohort would have moved like its controls "
        "without treatment, and did not anticipate it."
    ),
}
