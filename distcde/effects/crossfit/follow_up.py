"""Outcomes that are lost to follow-up, at random given the treatment and the covariates."""

import numpy as np

from distcde.effects.causal_data import CausalData
from distcde.effects.diagnostics.diagnostic import NOTABLE_SHARE, Diagnostic
from distcde.effects.diagnostics.overlap import EXTREME_ODDS
from distcde.kernels.kinds import Floats

# A row's chance of being observed counts as at least this share of the overall one, which bounds its weight.
_FLOOR = 0.02


def _relative_chances(data: CausalData, predicted: Floats) -> Floats:
    """Of each outcome being observed in the row's own arm, over the share that is observed."""
    own = predicted[:, data.arm_codes, np.arange(len(data.weights))]
    return own.clip(0, 1) / data.seen.mean(axis=1, keepdims=True)


def observation_weights(data: CausalData, predicted: Floats) -> Floats:
    """R/P(R = 1 | T, X), where R marks an observed outcome. `predicted` is (outcomes, arms, n)."""
    floored = np.maximum(_relative_chances(data, predicted), _FLOOR)
    return np.nan_to_num(data.seen / data.seen.mean(axis=1, keepdims=True) / floored)


def check_follow_up(data: CausalData, predicted: Floats, weights: Floats) -> list[Diagnostic]:
    remote = (_relative_chances(data, predicted) < 1 / EXTREME_ODDS)[:, weights > 0]
    return [
        Diagnostic(
            "follow_up",
            f"{rows.sum():,} rows had next to no chance that {outcome.name!r} would be observed, so the "
            "effect is an extrapolation to them, whose error its interval leaves out. If a covariate was "
            "measured at follow-up, leave it out with `exclude`; otherwise leave out such rows.",
        )
        for outcome, rows in zip(data.outcomes, remote, strict=True)
        if rows.mean() >= NOTABLE_SHARE
    ]
