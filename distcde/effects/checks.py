"""The checks for misleading data that every estimand runs."""

from collections.abc import Sequence

import numpy as np

from distcde.effects import giveaways, odd_columns, precision
from distcde.effects.estimands.follow_up import check_follow_up
from distcde.effects.factors import check_levels_left_out
from distcde.effects.groupings import Groupings
from distcde.effects.learning import Learnt
from distcde.effects.mending import Mended
from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.numerics.inference import Estimate
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.threats import Threat, notes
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


def shared_threats(
    learnt: Learnt,
    mended: Mended,
    passes: Sequence[ArmFit],
    sampling: Sampling,
    influence: Floats,
    mean: Estimate,
    answer: str,
) -> list[Threat]:
    """`influence` (outcomes, n) is on the estimate that `answer` names. `mean` is one over all rows."""
    sample, subjects, factors, used = learnt.sample, learnt.subjects, learnt.factors, learnt.used
    weights, widened = passes[0].weights, not learnt.design.textbook
    errors = np.sqrt(sampling.variance(influence, weights))
    about_values, numbering = odd_columns.check_values(sample, subjects, used, learnt.design.selection.seed)
    predictors = [name for name, share in mended.predictors.items() if share.any()]
    return [
        *learnt.threats,
        *about_values,
        *Groupings(sample, subjects, factors, passes[0], errors).check(
            learnt.runner, used, influence, sampling.inflation
        ),
        *odd_columns.check_imputed(sample, subjects, used, mean, weights, errors),
        *odd_columns.check_known_propensity(
            subjects, used + learnt.described, learnt.sample.notes["dropped_for"]
        ),
        *giveaways.check_exact_fits(subjects, r_squared(passes)),
        *check_follow_up(subjects, learnt.repeats[0]),
        *mended.threats,
        *check_levels_left_out(factors, int(np.count_nonzero(mended.weights)), mended.left_out),
        *precision.check_clusters(subjects, mended.weights, widened),
        *precision.check_outcomes(subjects, mended.weights, influence, sample.labels, answer, widened),
        *notes(sample.warnings(explained={*factors.absorbed_names, *predictors, *numbering})),
    ]
