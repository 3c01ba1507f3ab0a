"""The checks for misleading data that every estimand runs."""

from dataclasses import dataclass

import numpy as np

from distcde.data.column import Name
from distcde.data.sweeps import Steps
from distcde.effects.crossfit.cross_fit import CrossFit
from distcde.effects.diagnostics import dependent_rows, leakage, odd_columns, precision
from distcde.effects.diagnostics.diagnostic import Diagnostic, notes
from distcde.effects.diagnostics.groupings import Groupings, find_groupings
from distcde.effects.diagnostics.residual_rows import ResidualRows
from distcde.effects.numerics.inference import Estimate
from distcde.effects.numerics.sampling import Sampling
from distcde.kernels.kinds import Floats, Kind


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
    residuals = ResidualRows.counted(fit.residuals, fit.raw_residuals, fit.weights, data.clusters)
    numeric = [each for each in used if each.kind != Kind.UNORDERED and not each.encoding.dates]
    doses = [data.treatment] if data.dosed else []
    measured = [*data.outcomes, *doses, *numeric, *sample.roles["weights"]]
    numbering = odd_columns.row_numbers(used)
    row_numbers = [each.name for each in numbering]
    groupings = yield from find_groupings(sample, cross_fit.factors, used, residuals)
    dependence = yield from _check_dependence(cross_fit, residuals, groupings, row_numbers)
    return [
        *(odd_columns.check_row_number(each, data, sample) for each in numbering),
        *odd_columns.check_codes([each.take(data.weights > 0) for each in measured]),
        *dependence,
        *groupings.check_confounding(data, errors),
        *odd_columns.check_imputed(sample, data, used, fit.mean, fit.weights, errors),
        *odd_columns.check_known_propensity(data, used + cross_fit.described, sample.notes["dropped_for"]),
        *leakage.check_exact_fits(data, fit.r_squared),
        *precision.check_clusters(data, fit.untrimmed_weights, widened),
        *precision.check_outcomes(
            data, fit.untrimmed_weights, fit.influence, sample.labels, fit.answer, widened
        ),
        *notes(sample.warnings(explained={*fit.factors_used, *row_numbers})),
    ]


def _check_dependence(
    cross_fit: CrossFit, residuals: ResidualRows, groupings: Groupings, row_numbers: list[Name]
) -> Steps[list[Diagnostic]]:
    """The first sign of dependent rows, from the most specific to the least."""
    sample, data, used = cross_fit.sample, cross_fit.data, cross_fit.used
    if sample.roles["frequencies"]:
        return []
    covariates = [each for each in used if each.name not in row_numbers]
    repeated = dependent_rows.check_repeated_rows(sample, data, residuals, covariates)
    if repeated or data.clusters is not None:
        return repeated
    suspects = yield from groupings.sharing_treatment()
    if treated_groups := dependent_rows.check_treated_groups(sample, data, residuals, suspects):
        return treated_groups
    absorbed, times = cross_fit.factors.absorbed, [*sample.roles["given"], *used]
    for factor in absorbed:
        if spells := dependent_rows.check_spells(sample, data, residuals, factor, times):
            return spells
    return [] if absorbed else dependent_rows.check_runs(sample, data, residuals, used)
