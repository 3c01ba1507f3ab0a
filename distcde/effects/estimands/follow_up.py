"""Outcomes that are lost to follow-up, at random given the treatment and the covariates."""

from dataclasses import replace

import numpy as np

from distcde.effects.causal_data import CausalData
from distcde.effects.design import Design
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.estimand import Nuisance, Scored
from distcde.effects.target_coding import zero_one
from distcde.kernels.kinds import Bools, Floats, Ints

# As shares of the overall chance of being observed: the least that is used, and what counts as remote.
_FLOOR, _REMOTE = 0.02, 0.08
_NOTABLE_REMOTE = 0.05


def with_follow_up(nuisances: dict[str, Nuisance], data: CausalData, design: Design) -> dict[str, Nuisance]:
    """Outcomes are learnt where they are present, also on whatever predicts their loss."""
    outcome = nuisances["outcome"]
    marks = tuple(
        zero_one(f"{each.name} (observed)", seen) for each, seen in zip(data.outcomes, data.seen, strict=True)
    )
    sources = outcome.selected_for and (*outcome.selected_for, "follow_up")
    return nuisances | {
        "outcome": replace(outcome, present=marks, selected_for=sources),
        "follow_up": replace(
            outcome,
            targets=marks,
            learner=design.propensity_model,
            option="propensity_model",
            selected_for=sources,
        ),
    }


def _chances(scored: Scored, arms: Bools | Ints) -> Floats:
    """Of each outcome being observed in the row's own arm, over the share that is observed."""
    own = scored.predicted["follow_up"][:, arms.astype(np.int64), np.arange(len(arms))]
    return own.clip(0, 1) / scored.observed["follow_up"].mean(axis=1, keepdims=True)


def reach_of(scored: Scored, arms: Bools | Ints) -> Floats | None:
    """As in `ArmFit`."""
    if "follow_up" not in scored.observed:
        return scored.observed.get("reach")
    seen = scored.observed["follow_up"]
    return np.nan_to_num(seen / seen.mean(axis=1, keepdims=True) / np.maximum(_chances(scored, arms), _FLOOR))


def check_follow_up(data: CausalData, scored: Scored) -> list[Diagnostic]:
    if data.present is None:
        return []
    remote = (_chances(scored, data.arm_codes) < _REMOTE)[:, scored.weights > 0]
    return [
        Diagnostic(
            "follow_up",
            f"{rows.sum():,} rows had next to no chance that {outcome.name!r} would be observed, so the "
            "effect is an extrapolation to them, whose error its interval leaves out. If a covariate was "
            "measured at follow-up, leave it out with `exclude`; otherwise leave out such rows.",
        )
        for outcome, rows in zip(data.outcomes, remote, strict=True)
        if rows.mean() >= _NOTABLE_REMOTE
    ]
