"""The command line. Its modules import the library inside their commands, so that `--help` is quick."""

import click

from distcde.cli.analysis_commands import demo, density, screen
from distcde.cli.effect_commands import EFFECT_COMMANDS
from distcde.cli.file_commands import convert, report, table
from distcde.cli.messages import ExplainingGroup
from distcde.cli.predict_command import predict
from distcde.cli.simulate_command import simulate
from distcde.version import __version__


@click.group(
    cls=ExplainingGroup,
    commands=[
        demo,
        screen,
        density,
        *EFFECT_COMMANDS,
        predict,
        report,
        table,
        convert,
        simulate,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="distcde")
def main() -> None:
    """Find the few covariates that matter, then estimate a conditional density or a treatment effect.

    \b
    Examples:
      distcde demo
      distcde screen genes.parquet --response weight --given age
      distcde density homes.csv --response price --output fit.nc
      distcde predict fit.nc new_homes.csv --output prices.csv
      distcde ate survey.dta --outcome wealth --treatment eligible --exclude id

    Summaries go to standard output; progress and warnings to standard error. The exit status is 2 for
    bad input, and 1 if the cluster or the machine fails.
    """
