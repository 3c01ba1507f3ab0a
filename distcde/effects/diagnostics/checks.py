"""The checks for misleading data that every estimand runs."""

from dataclasses import dataclass

import numpy as np

from distcde.data.column import Name
from distcde.data.sweeps import Steps
from distcde.effects.crossfit.cross_fit import CrossFit
from distcde.effects.diagnostics import leakage, odd_columns, precision
from distcde.effects.diagnostics.diagnostic import Diagnostic, notes
from distcde.effects.diagnostics.groupings import Groupings
from distcde.effects.numerics.inference import Estimate
from distcde.effects.numerics.sampling import Sampling
from distcde.kernels.kinds import Floats


@dataclass(frozen=True, eq=False)
class FitSummary:
    """What the checks need of a fitted study.

    Attributes
    ----------
    residuals, raw_residuals
        The treatment's and then each outcome's, centred, as (1 + outcomes, n); and those with no covariate.
    weights, untrimmed_weights
        Of the rows in the averages.
    r_squared
        The held-out share of each outcome's variance, given the treatment, that the models explain.
    answer, influence
        The name of what is estimated, and each row's influence on it, as (outcomes, n).
    mean
        An estimate that averages over all rows.
    factors_used
        The factors that are adjusted for outside the models.
    """

    residuals: Floats
    raw_residuals: Floats
    weights: Floats
    untrimmed_weights: Floats
    sampling: Sampling
    r_squared: Floats
    answer: str
    influence: Floats
    mean: Estimate
    factors_used: list[Name]


def shared_diagnostics(cross_fit: CrossFit, fit: FitSummary) -> Steps[list[Diagnostic]]:
    sample, data, used = cross_fit.sample, cross_fit.data, cross_fit.used
    widened = cross_fit.design.debias
    errors = np.sqrt(fit.sampling.variance(fit.influence, fit.weights))
    about_values, numbering = odd_columns.check_values(sample, data, used, cross_fit.design.selection.seed)
    groupings = Groupings(
        sample, data, cross_fit.factors, fit.residuals, fit.raw_residuals, fit.weights, errors
    )
    yield from ()
    return [
        *about_values,
        *groupings.check(cross_fit.runner, used, fit.influence, fit.sampling.inflation),
        *odd_columns.check_imputed(sample, data, used, fit.mean, fit.weights, errors),
        *odd_columns.check_known_propensity(data, used + cross_fit.described, sample.notes["dropped_for"]),
        *leakage.check_exact_fits(data, fit.r_squared),
        *precision.check_clusters(data, fit.untrimmed_weights, widened),
        *precision.check_outcomes(
            data, fit.untrimmed_weights, fit.influence, sample.labels, fit.answer, widened
        ),
        *notes(sample.warnings(explained={*fit.factors_used, *numbering})),
    ]
