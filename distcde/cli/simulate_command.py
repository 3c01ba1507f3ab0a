"""The command that reruns the paper's simulations."""

from typing import Any

import click

from distcde.cli.cluster_flags import chosen_cluster, cluster_options
from distcde.cli.option_flags import flag_of
from distcde.cli.output import print_json, write_csv
from distcde.cli.shared_flags import Decorator, json_option
from distcde.destinations import writable_path
from distcde.options import PROGRESS
from distcde.replication.cells import DESIGNS, MAX_REPLICATIONS, PROCEDURES, RANKINGS, SIZES, WIDTHS


def _axis(name: str, values: tuple[Any, ...], help: str) -> Decorator:
    return click.option(name, type=click.Choice(values), multiple=True, help=f"{help} Default: all.")


@click.command(short_help="Rerun cells of the paper's simulation tables.")
@click.argument("procedures", metavar="PROCEDURE...", type=click.Choice(PROCEDURES), nargs=-1, required=True)
@_axis("--design", DESIGNS, "Repeat for several, as with every list.")
@_axis("--n", SIZES, "Rows: up to 2000 for selection, from 500 for effects.")
@_axis("--p", WIDTHS, "Candidate covariates.")
@_axis("--ranking", RANKINGS, "y* is the median, or the quartiles (Designs 1 to 3).")
@click.option(
    "--replications", type=click.IntRange(2, MAX_REPLICATIONS), default=200, metavar="N", help="Default: 200."
)
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Default: 0.")
@click.option("--checkpoint", metavar="FOLDER", help="Keep finished replications, to resume or to add more.")
@click.option("--output", metavar="FILE", help="Also write the figures as .csv.")
@json_option
@flag_of(PROGRESS)
@cluster_options
def simulate(**options: Any) -> None:
    """Rerun simulations of Mei, Ouyang and Yang, and print our figures beside theirs.

    \b
    PROCEDURE is one or several of:
      screening     how often each relevant covariate, and all three, are in the top four
      modified-cv   how often refinement leaves exactly the relevant covariates
      cv            the same for the original cross-validation, which is slower
      psi1 .. psi4  bias, RMSE, interval length and coverage of an effect estimate (Designs 4 to 6)

    \b
    Examples:
      distcde simulate screening modified-cv --design 1 --n 250 --p 100
      distcde simulate psi3 psi4 --design 4 --n 500 --replications 50 --output effects.csv
      distcde simulate screening modified-cv --workers 8 --checkpoint replications
    """
    from distcde.engine.runner import Runner
    from distcde.replication.cells import choose_cells
    from distcde.replication.compare import as_text, compare
    from distcde.replication.run import replicate

    cells = choose_cells(*(options[axis] for axis in ("procedures", "ranking", "design", "n", "p")))
    if options["output"] is not None:
        writable_path(options["output"], ".csv")
    with chosen_cluster(options), Runner(options["progress"], options["checkpoint"]) as runner:
        comparison = compare(replicate(runner, cells, options["replications"], options["seed"]))
    if options["as_json"]:
        print_json(comparison.to_dict("records"))
    else:
        click.echo(as_text(comparison))
    if options["output"] is not None:
        write_csv(comparison.to_dict("list"), options["output"])
