"""Which effects the overlap of the arms can support."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distcde.data.column import Column
from distcde.data.names import listing
from distcde.effects.causal_data import CausalData
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.numerics.separation import one_arm_rows
from distcde.kernels.kinds import Bools, Floats, Kind

_EXTREME_ODDS = 20
_NOTABLE_EXTREME, _NOTABLE_CLIPPED, _NOTABLE_ONE_ARM, _NOTABLE_TRIMMED = 0.15, 0.03, 0.05, 0.1
# An extreme row is alone if under this share of the rows like it are in the other arm.
_ALONE, _EXPECTED = 0.05, 5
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


def extreme_rows(propensity: Floats, share: float) -> Bools:
    """Rows whose odds of treatment are far from the sample's, so that a rare treatment alone is no fault."""
    towards, against = propensity * (1 - share), (1 - propensity) * share
    return (towards > _EXTREME_ODDS * against) | (against > _EXTREME_ODDS * towards)


def judge_overlap(
    data: CausalData,
    raw: Floats,
    eligible: Floats,
    bounded: Floats,
    weights: Floats,
    columns: Sequence[Column],
    effect: str,
    answer: str | None = None,
) -> Overlap:
    """`raw` is the propensity as fitted, and `eligible` the weights before trimming.

    `bounded` and `weights` are those after clipping and trimming. All four are (repeats, n).

    `answer` names what is estimated, where the user has no choice of `effect`.
    """
    treated, scored = data.treated, np.isfinite(raw) & (eligible > 0)
    kept = weights > 0
    clipped = kept & (raw != bounded)
    extreme = scored & extreme_rows(raw, float(np.average(treated, weights=eligible[0])))

    def count(rows: Bools) -> int:
        return int(np.median(rows.sum(axis=1)))

    counts = {"rows": len(treated), "treated": int(treated.sum()), "control": int((~treated).sum())}
    fates = {"trimmed_treated": scored & ~kept & treated, "trimmed_control": scored & ~kept & ~treated}
    counts |= {
        name: count(rows)
        for name, rows in {"scored": scored, **fates, "clipped": clipped, "extreme": extreme}.items()
    }
    if data.known_propensity is not None:
        return Overlap(counts, [], _trimmed(counts))

    regions = {
        each.name: one_arm_rows(each.values, each.kind == Kind.UNORDERED, treated) & kept for each in columns
    }
    other_arm = np.where(treated, 1 - raw, raw)
    regions = {name: rows for name, rows in regions.items() if count(rows) >= _NOTABLE_ONE_ARM * count(kept)}
    # Where the model gives the other arm a fair chance but expects few of its rows, luck explains a gap.
    regions = {
        name: rows
        for name, rows in regions.items()
        if not _ALONE < other_arm[rows].mean() < _EXPECTED / count(rows)
    }
    poor = count(extreme & kept) >= _NOTABLE_EXTREME * count(kept) or count(
        clipped
    ) >= _NOTABLE_CLIPPED * count(kept)
    alone = kept & (extreme | clipped) & (other_arm < _ALONE)
    alone = np.logical_or.reduce([alone, *regions.values()])
    lone, sizes = (
        {key: count(rows & arm) for key, arm in (("att", treated), ("atc", ~treated))}
        for rows in (alone, kept)
    )
    shares = {key: lone[key] / sizes[key] for key in lone}
    # Where the ATE fails, so does the effect on the arm that has more of its rows alone.
    limit = min(_NOTABLE_EXTREME, max(shares.values()) / 2) if poor or regions else 2 * _NOTABLE_EXTREME
    failing = [key for key, share in shares.items() if share >= limit]
    unsupported = ["ate"] * bool(poor or regions) + failing
    if effect not in unsupported:
        return Overlap(counts, unsupported, _trimmed(counts))
    arms = {"att": "treated rows", "atc": "controls"}
    who = " and ".join(f"{lone[key]:,} of {sizes[key]:,} {arms[key]}" for key in failing)
    where = f", which lacks their values of {listing(list(regions), 4)}" if regions else ""
    best = next(key for key in _POPULATIONS if key not in unsupported)
    remedy = f"The data support only the effect on {_POPULATIONS[best]}: effect={best!r}."
    message = (
        f"Poor overlap: {who} have few or no counterparts in the other arm{where}. So the "
        f"{answer or effect.upper()} is an extrapolation, whose error its interval leaves out. "
        + (KEEP_TO_OVERLAP if answer else remedy)
    )
    if "att" in failing:
        message += " If a covariate follows from the treatment, leave it out with `exclude`."
    return Overlap(counts, unsupported, [Diagnostic("overlap", message), *_trimmed(counts)])


def _trimmed(counts: dict[str, int]) -> list[Diagnostic]:
    scored, trimmed = counts["scored"], counts["trimmed_treated"] + counts["trimmed_control"]
    message = (
        f"Trimmed {trimmed:,} of {scored:,} rows for poor overlap ({counts['trimmed_treated']:,} "
        f"treated, {counts['trimmed_control']:,} control). The effects describe the rows that are left."
    )
    return [Diagnostic("note", message)] if trimmed >= _NOTABLE_TRIMMED * scored else []
