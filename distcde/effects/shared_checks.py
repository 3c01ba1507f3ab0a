"""The checks that every estimand runs, on its fitted nuisances."""

from collections.abc import Sequence

import numpy as np

from distcde.data.sweeps import follow
from distcde.effects.crossfit.cross_fit import CrossFit
from distcde.effects.crossfit.factors import check_levels_left_out
from distcde.effects.debias import Mended
from distcde.effects.diagnostics import checks
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.estimands.follow_up import check_follow_up
from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.numerics.inference import Estimate
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.numerics.second_order import residual_rows
from distcde.kernels.kinds import Floats


def r_squared(fits: Sequence[ArmFit]) -> Floats:
    """The share of each outcome's variance, given the treatment, that the models explain."""

    def share(fitted: ArmFit) -> Floats:
        total, left = (
            each.reached((each.y - each.own_means) ** 2) @ each.weights
            for each in (fitted.unadjusted(), fitted)
        )
        return 1 - np.divide(left, total, out=np.ones_like(total), where=total > 0)

    return np.median(
        [share(each if each.weights.all() else each.take(each.weights > 0)) for each in fits], axis=0
    )


def shared_diagnostics(
    learnt: CrossFit,
    mended: Mended,
    passes: Sequence[ArmFit],
    sampling: Sampling,
    influence: Floats,
    mean: Estimate,
    answer: str,
) -> list[Diagnostic]:
    used = learnt.factors.absorbed_names + [name for name, share in mended.predictors.items() if share.any()]
    fit = checks.FitSummary(
        residual_rows(passes[0]),
        residual_rows(passes[0].unadjusted()),
        passes[0].weights,
        mended.weights,
        sampling,
        r_squared(passes),
        answer,
        influence,
        mean,
        used,
    )
    return [
        *learnt.diagnostics,
        *mended.diagnostics,
        *check_follow_up(learnt.data, learnt.repeats[0]),
        *check_levels_left_out(learnt.factors, int(np.count_nonzero(mended.weights)), mended.left_out),
        *follow(learnt.runner, checks.shared_diagnostics(learnt, fit)),
    ]
