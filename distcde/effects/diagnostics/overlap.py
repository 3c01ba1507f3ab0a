"""Which effects the overlap of the arms can support."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import log

import numpy as np

from distcde.data.column import Column, Name
from distcde.data.names import listing
from distcde.effects.causal_data import CausalData, default_clip
from distcde.effects.diagnostics.diagnostic import FALSE_ALARMS, NOTABLE_SHARE, Diagnostic
from distcde.effects.numerics.separation import one_arm_rows
from distcde.kernels.kinds import Bools, Floats, Kind
from distcde.kernels.limits import FEW

# At odds of treatment this many times the sample's, one row of the other arm has to stand for as many.
EXTREME_ODDS = 20
# Weighting copes with a few extreme rows. With this share of them, the estimate rests on the outcome models.
_NOTABLE_EXTREME = 0.15
# Rows beyond the usual clip are further out still, so a smaller share does that harm.
_NOTABLE_REMOTE = 0.03
# Below this share of rows that could have had a dose, or been followed to a horizon, over a fifth of the
# curve's value there is extrapolated.
LEAST_SUPPORT = 0.8
KEEP_TO_OVERLAP = "Leave out such rows by their covariates, or with `trim`."
_POPULATIONS = {
    "att": "the treated (ATT)",
    "atc": "the controls (ATC)",
    "ato": "rows where the arms overlap (ATO)",
}


@dataclass(frozen=True)
class Overlap:
    """`counts` says how many rows met each fate; the median, if there are repeats."""

    counts: dict[str, int]
    unsupported: list[str]
    diagnostics: list[Diagnostic]


def must_extrapolate(poor: Bools, chosen_here: bool) -> bool:
    """Whether a curve keeps its `poor` points. It drops those that nobody asked for, unless they are most."""
    return bool(poor.any()) and not (chosen_here and np.sum(~poor) >= max(2, len(poor) / 3))


def extreme_rows(propensity: Floats, share: float) -> Bools:
    """Rows whose odds of treatment are far from the sample's, so that a rare treatment alone is no fault."""
    towards, against = propensity * (1 - share), (1 - propensity) * share
    return (towards > EXTREME_ODDS * against) | (against > EXTREME_ODDS * towards)


def judge_overlap(
    data: CausalData,
    raw: Floats,
    eligible: Floats,
    bounded: Floats,
    weights: Floats,
    columns: Sequence[Column],
    effect: str,
    answer: str | None,
    widened: bool,
) -> Overlap:
    """`raw` is the propensity as fitted, and `eligible` the weights before trimming.

    `bounded` and `weights` are those after clipping and trimming. All four are (repeats, n).

    `answer` names what is estimated, where the user has no choice of `effect`. Its interval is `widened`
    for extrapolation, or not.
    """
    treated = data.treated
    scored = np.isfinite(raw) & (eligible > 0)
    kept = weights > 0
    # Whatever limits are in use, those of the usual clip tell where weights stop being of use.
    low, high = default_clip(data)
    remote = kept & ((raw < low) | (raw > high))
    extreme = scored & extreme_rows(raw, float(np.average(treated, weights=eligible[0])))
    counts = {
        "rows": len(treated),
        "treated": int(treated.sum()),
        "control": int((~treated).sum()),
        "scored": _count(scored),
        "trimmed_treated": _count(scored & ~kept & treated),
        "trimmed_control": _count(scored & ~kept & ~treated),
        "clipped": _count(kept & (raw != bounded)),
        "extreme": _count(extreme),
    }
    if data.known_propensity is not None:
        return Overlap(counts, [], _trimmed(counts))

    other_arm = np.where(treated, 1 - raw, raw)
    regions = _one_arm_regions(columns, treated, kept, other_arm)
    ate_fails = (
        bool(regions)
        or _count(extreme & kept) >= _NOTABLE_EXTREME * _count(kept)
        or _count(remote) >= _NOTABLE_REMOTE * _count(kept)
    )
    # A row is alone if hardly any of the rows like it are in the other arm.
    alone = kept & (extreme | remote) & (other_arm < 1 / EXTREME_ODDS)
    alone = np.logical_or.reduce([alone, *regions.values()])
    populations = {"att": treated, "atc": ~treated}
    lone = {key: _count(alone & arm) for key, arm in populations.items()}
    sizes = {key: _count(kept & arm) for key, arm in populations.items()}
    shares = {key: lone[key] / sizes[key] for key in populations}
    # Where the ATE fails, so does the effect on the arm that has more of its rows alone.
    limit = min(_NOTABLE_EXTREME, max(shares.values()) / 2) if ate_fails else 2 * _NOTABLE_EXTREME
    failing = [key for key, share in shares.items() if share >= limit]
    unsupported = ["ate", *failing] if ate_fails else failing
    shared = kept & ~alone & ~extreme
    if ate_fails and min(_count(shared & treated), _count(shared & ~treated)) < FEW:
        unsupported.append("ato")
    if effect not in unsupported:
        return Overlap(counts, unsupported, _trimmed(counts))

    def lacking(key: str, noun: str) -> str:
        names = [name for name, rows in regions.items() if _count(rows & populations[key])]
        where = f", which lacks their values of {listing(names, 4)}" if names else ""
        return f"{lone[key]:,} of {sizes[key]:,} {noun} have few or no counterparts in the other arm{where}"

    nouns = {"att": "treated rows", "atc": "controls"}
    who = "; ".join(lacking(key, nouns[key]) for key in failing or nouns)
    message = f"Poor overlap: {who}. So the {answer or effect.upper()} {extrapolation(widened)}"
    if answer:
        message += f" {KEEP_TO_OVERLAP}"
    elif best := next((key for key in _POPULATIONS if key not in unsupported), None):
        message += f" The data support the effect on {_POPULATIONS[best]}: effect={best!r}."
    if "att" in failing:
        message += " If a covariate follows from the treatment, leave it out with `exclude`."
    return Overlap(counts, unsupported, [Diagnostic("overlap", message), *_trimmed(counts)])


def extrapolation(widened: bool) -> str:
    if widened:
        return "is an extrapolation. Its interval is widened for that, by an amount that no data can check."
    return "is an extrapolation, whose error its interval leaves out."


def _count(rows: Bools) -> int:
    """The median over the repeats."""
    return int(np.median(rows.sum(axis=1)))


def _one_arm_regions(
    columns: Sequence[Column], treated: Bools, kept: Bools, other_arm: Floats
) -> dict[Name, Bools]:
    """By column, the many rows in its levels or tails that the other arm lacks. `other_arm` is its chance."""
    regions = {}
    for column in columns:
        rows = one_arm_rows(column.values, column.kind == Kind.UNORDERED, treated) & kept
        if _count(rows) < NOTABLE_SHARE * _count(kept):
            continue
        # If the model gives the other arm a fair chance and expects k of its rows, none come with chance e⁻ᵏ.
        chance = other_arm[rows].mean()
        by_luck = chance > 1 / EXTREME_ODDS and chance * _count(rows) < -log(FALSE_ALARMS)
        if not by_luck:
            regions[column.name] = rows
    return regions


def _trimmed(counts: dict[str, int]) -> list[Diagnostic]:
    scored = counts["scored"]
    trimmed = counts["trimmed_treated"] + counts["trimmed_control"]
    message = (
        f"Trimmed {trimmed:,} of {scored:,} rows for poor overlap ({counts['trimmed_treated']:,} "
        f"treated, {counts['trimmed_control']:,} control). The effects describe the rows that are left."
    )
    return [Diagnostic("note", message)] if trimmed >= NOTABLE_SHARE * scored else []
