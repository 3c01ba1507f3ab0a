"""The command that applies a saved fit to new rows."""

import sys
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import click

from distcde.cli import shared_flags as shared
from distcde.cli.cluster_flags import chosen_cluster, cluster_options
from distcde.cli.messages import say
from distcde.cli.output import print_json
from distcde.errors import InputError


def _by_response(pairs: Sequence[str], responses: Sequence[Any]) -> dict[Any, list[str]]:
    """A name may itself hold an equals sign, so each pair goes to the longest name that it starts with."""
    grid: dict[Any, list[str]] = {}
    for pair in pairs:
        matches = [name for name in responses if pair.startswith(f"{name}=")]
        if not matches:
            raise InputError(
                f"For a joint fit, --y takes RESPONSE=VALUE, such as {responses[0]}=1, not {pair!r}."
            )
        name = max(matches, key=lambda each: len(str(each)))
        grid.setdefault(name, []).append(pair.removeprefix(f"{name}="))
    if grid and (lacking := [name for name in responses if name not in grid]):
        raise InputError(f"--y needs a value of every response. Add --y {lacking[0]}=VALUE.")
    return grid


@click.command(short_help="Apply a saved fit to new rows.")
@click.argument("fit")
@click.argument("new")
@shared.switch("--mean", "The conditional mean.")
@click.option("--quantile", type=float, metavar="Q", multiple=True, help="A quantile. Repeat for several.")
@click.option("--interval", type=float, metavar="LEVEL", help="A calibrated interval, such as 0.9.")
@shared.switch("--shortest", "Make that the shortest interval, not the central one.")
@shared.switch("--mass", "The probability of each point mass or whole number.")
@shared.switch("--probability", "The probability of each level of a discrete response.")
@shared.switch("--pdf", "The density at each row's own response, or at --y.")
@shared.switch("--logpdf", "Its logarithm.")
@shared.switch("--cdf", "The distribution function there.")
@shared.switch("--survival", "The chance of exceeding it.")
@click.option(
    "--y",
    metavar="VALUE",
    multiple=True,
    help="A value of the response; for a joint fit, RESPONSE=VALUE. Repeat for a grid.",
)
@shared.column("--marginal", "From a joint fit, predict this response alone.")
@click.option("--sample", type=click.IntRange(1), metavar="N", help="N random draws for each row.")
@click.option("--seed", type=int, default=0, metavar="N", help="Of the draws. Default: 0.")
@shared.column("--keep", "Copy this column of NEW, such as an id, into the output.", multiple=True)
@click.option("--output", metavar="FILE", help="A .csv file or .parquet folder. Default: standard output.")
@shared.json_option
@shared.reading_options
@cluster_options
def predict(
    fit: str, new: str, output: str | None, as_json: bool, keep: Sequence[str], **options: Any
) -> None:
    """Write one row of predictions for each row of NEW, from a FIT that `distcde density` saved.

    By default: the mean and the 5%, 50% and 95% quantiles or, for a discrete response, the probability
    of each level; for a censored time, survival at three times. Columns are matched by name. NEW may be
    larger than memory. From a result of `distcde cate`, each row gets its effect, with a standard error and
    an interval. A joint fit gives each response's mean, and takes --pdf, --logpdf and --sample.

    \b
    Examples:
      distcde predict fit.nc new.csv --keep id --output predictions.csv
      distcde predict fit.nc new.csv --quantile 0.1 --quantile 0.9
      distcde predict fit.nc new.csv --cdf --y 100 --y 250
      distcde predict joint.nc new.csv --marginal systolic --interval 0.9
      distcde predict fit.nc tall.parquet --interval 0.9 --workers 4 --output intervals.parquet
    """
    from distcde.api.storage import load
    from distcde.results.fit_dataset import read_fit
    from distcde.results.joint_dataset import read_joint
    from distcde.results.joint_prediction import JointTablePrediction
    from distcde.results.prediction_request import PredictionRequest
    from distcde.results.table_answers import TableAnswers, check_output
    from distcde.results.table_effects import TableEffects
    from distcde.results.table_prediction import TablePrediction

    if output is not None and as_json:
        raise InputError("--json prints to standard output, and --output writes a file. Give one of them.")
    request = PredictionRequest.checked(
        {each.name: options[each.name] for each in fields(PredictionRequest) if options[each.name] != ()}
    )
    if output is not None:
        check_output(output, [fit, new, *options["join"]])
    loaded = load(fit)
    if options["marginal"] is not None:
        loaded = loaded.cde.marginal(options["marginal"])
    if loaded.attrs["result"] == "cate":
        if asked := [
            each.name for each in fields(PredictionRequest) if options[each.name] not in (None, (), 0)
        ]:
            raise InputError(f"--{asked[0]} needs a fit of `distcde density`. Leave it out to get effects.")
        work: TableAnswers = TableEffects(loaded, shared.data_file(new, options), keep)
    elif loaded.attrs["result"] == "joint":
        joint = read_joint(loaded, "predict")
        request = replace(request, y=_by_response(options["y"], joint.names) or None)
        work = JointTablePrediction(joint, shared.data_file(new, options), keep, request)
    else:
        work = TablePrediction(read_fit(loaded, "predict"), shared.data_file(new, options), keep, request)
    with chosen_cluster(options):
        if as_json:
            print_json(work.lists())
        elif output is None:
            work.stream_csv(sys.stdout.write)
            sys.stdout.flush()
        else:
            work.write(output)
    if output is not None:
        say(f"wrote {work.rows:,} rows to {output}")
