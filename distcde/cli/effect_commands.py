"""The commands that estimate effects."""

from typing import Any

import click

from distcde.cli import shared_flags as shared
from distcde.cli.analysis_commands import analyse, last_options, output_options
from distcde.cli.shared_flags import choice, column, switch, together


def _interval(name: str, help: str) -> shared.Decorator:
    return click.option(name, type=float, nargs=2, metavar="LOW HIGH", help=help)


def _numbers(name: str, help: str) -> shared.Decorator:
    return click.option(name, metavar="A,B,…", callback=shared.number_list, help=help)


_start = together(
    click.argument("file"),
    column("--outcome", "What the treatment may affect. Repeat for several.", required=True, multiple=True),
)
_two_arms = together(
    column("--treatment", "A column with two levels.", required=True),
    click.option("--treated", metavar="LEVEL", help="The treated level, unless it is 1, yes or true."),
    click.option(
        "--propensity",
        metavar="P|COLUMN",
        callback=shared.chance_or_word,
        help="The chance of treatment, or of an instrument, if known by design.",
    ),
)
_rows = together(
    shared.row_options,
    shared.time_option,
    column("--strata", "Survey strata, within which --cluster is read."),
)
_bounds = together(
    _interval("--trim", "Leave out rows whose propensity lies outside."),
    _interval("--clip", "Move propensities inside."),
)
_effect = choice(
    "--effect", "ate att atc ato", "Whom the headline, checks and groups are about. Default: ate."
)
_end = together(
    shared.candidate_options,
    shared.missing_option,
    choice(
        "--select", "treatment outcome both none", "Whose covariates the models use. Default: both in auto."
    ),
    choice("--propensity-model", "kernel mlp stack", "Default: stack in auto."),
    choice("--outcome-model", "kernel mlp stack", "Default: stack in auto."),
    click.option(
        "--folds",
        metavar="N|split|COLUMN",
        callback=shared.count_or_word,
        help="Folds to cross-fit (5 in auto), one split, or each row's fold.",
    ),
    click.option("--repeats", type=int, metavar="N", help="Draws of the folds. Default: 1."),
    click.option("--level", type=float, metavar="P", help="Of the confidence intervals. Default: 0.95."),
    output_options(),
    last_options,
)


@click.command(short_help="Estimate the average effect of a treatment.")
@_start
@_two_arms
@click.option("--control", metavar="LEVEL", help="The reference, if the treatment has three levels or more.")
@choice("--missing-outcomes", "drop weight", "With weight, rows that lack an outcome stay in the population.")
@column("--outcome-covariates", "Always in the outcome models.", multiple=True)
@_rows
@_effect
@column("--by", "Also give the effect in each of its groups.", multiple=True)
@shared.method_options
@switch("--stabilize", "Unite the selections on the sample and on its two halves.")
@shared.refinement_options
@choice("--estimator", "psi1 psi2 psi3 psi4", "One of the paper's four estimators.")
@choice("--form", "aipw hajek ipw regression", "Of the score. Default: aipw.")
@_bounds
@_interval("--winsorize", "Quantiles to which outcomes are drawn in.")
@_end
def ate(file: str, **options: Any) -> None:
    """Estimate the average effect of a treatment, adjusting for the covariates that matter.

    Every column of FILE without another role is a candidate, so exclude ids and whatever the treatment can
    affect. FILE is as in `distcde screen`.

    \b
    Examples:
      distcde ate survey.dta --outcome wealth --treatment eligible --exclude id
      distcde ate trial.csv --outcome died --treatment arm --treated drug --missing impute
      distcde ate trial.csv --outcome score --treatment arm --control placebo --missing-outcomes weight
      distcde ate panel.sav --outcome pay --treatment union --cluster firm --report study.html
    """
    from distcde.api.estimate_ate import estimate_ate

    analyse(estimate_ate, file, options)


@click.command(short_help="Estimate effects on quantiles and on the distribution.")
@_start
@_two_arms
@_numbers("--quantiles", "Default: 0.1,0.25,0.5,0.75,0.9.")
@_numbers("--values", "Where to give the distribution functions.")
@_effect
@_rows
@_bounds
@_end
def qte(file: str, **options: Any) -> None:
    """Estimate how a binary treatment moves the quantiles and the distribution function of the outcome.

    FILE is as in `distcde ate`.

    \b
    Examples:
      distcde qte survey.dta --outcome wealth --treatment eligible --quantiles 0.25,0.5,0.75
    """
    from distcde.api.estimate_quantile_effects import estimate_quantile_effects

    analyse(estimate_quantile_effects, file, options)


@click.command(short_help="Estimate a dose-response curve.")
@_start
@column("--treatment", "The dose.", required=True)
@_numbers("--doses", "Default: those that most rows could have had.")
@_rows
@_end
def dose(file: str, **options: Any) -> None:
    """Estimate the mean outcome if everyone had each dose, and the average slope.

    FILE is as in `distcde ate`.

    \b
    Examples:
      distcde dose clinic.csv --outcome pressure --treatment mg --doses 10,20,40 --report dose.html
    """
    from distcde.api.estimate_dose_response import estimate_dose_response

    analyse(estimate_dose_response, file, options)


@click.command(short_help="Find who gains from a treatment.")
@_start
@_two_arms
@_rows
@_bounds
@_end
def cate(file: str, **options: Any) -> None:
    """Find the columns that modify the effect. `distcde predict` applies the saved model to new rows.

    FILE is as in `distcde ate`.

    \b
    Examples:
      distcde cate trial.csv --outcome pay --treatment trained --output gains.nc
    """
    from distcde.api.estimate_cate import estimate_cate

    analyse(estimate_cate, file, options)


@click.command(short_help="Estimate an effect from a binary instrument.")
@_start
@_two_arms
@column("--instrument", "A column with two levels, such as an offer.", required=True)
@click.option("--offered", metavar="LEVEL", help="Its encouraging level, unless that is 1, yes or true.")
@_rows
@_bounds
@_end
def late(file: str, **options: Any) -> None:
    """Estimate the effect on those whom an instrument moves into treatment.

    FILE is as in `distcde ate`.

    \b
    Examples:
      distcde late survey.dta --outcome wealth --treatment joined --instrument eligible
    """
    from distcde.api.estimate_late import estimate_late

    analyse(estimate_late, file, options)


@click.command(short_help="Estimate differences in differences on a panel.")
@_start
@column("--unit", "Who or what is followed over time.", required=True)
@column("--time", "The period.", required=True)
@column("--first-treated", "The unit's first treated period; 0 or missing if none.", required=True)
@choice("--comparison", "never not_yet", "Which units are controls. Default: never.")
@choice("--base-period", "varying universal", "Of the placebos before treatment. Default: varying.")
@column("--cluster", "Groups of dependent units. Default: each unit.")
@column("--weights", "One weight for each unit.")
@_bounds
@_end
def did(file: str, **options: Any) -> None:
    """Estimate effects by cohort and period, an event study and a test of pre-trends, from a long table.

    FILE is as in `distcde ate`.

    \b
    Examples:
      distcde did counties.csv --outcome jobs --unit county --time year --first-treated start
    """
    from distcde.api.estimate_did import estimate_did

    analyse(estimate_did, file, options)
