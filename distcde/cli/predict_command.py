"""The command that applies a saved fit to new rows."""

from collections.abc import Iterator, Sequence
from typing import Any

import click

from distcde.cli import shared_flags as shared
from distcde.cli.cluster_flags import chosen_cluster, cluster_options
from distcde.cli.messages import say
from distcde.cli.output import print_json, write_csv
from distcde.destinations import writable_path
from distcde.errors import InputError

_AT_POINTS = ("pdf", "logpdf", "cdf")
_ASKED = ("mean", "quantile", "probability", "sample", *_AT_POINTS)
_USUAL_QUANTILES = (0.05, 0.5, 0.95)


@click.command(short_help="Apply a saved fit to new rows.")
@click.argument("fit")
@click.argument("new")
@shared.switch("--mean", "The conditional mean.")
@click.option("--quantile", type=float, metavar="Q", multiple=True, help="A quantile. Repeat for several.")
@shared.switch("--probability", "The probability of each level of a discrete response.")
@shared.switch("--pdf", "The density at each row's own response, or at --y.")
@shared.switch("--logpdf", "Its logarithm.")
@shared.switch("--cdf", "The distribution function there.")
@click.option("--y", metavar="VALUE", multiple=True, help="A value of the response. Repeat for a grid.")
@click.option("--sample", type=click.IntRange(1), metavar="N", help="N random draws for each row.")
@click.option("--seed", type=int, default=0, metavar="N", help="Of the draws. Default: 0.")
@shared.column("--keep", "Copy this column of NEW, such as an id, into the output.", multiple=True)
@click.option("--output", metavar="FILE", help="A .csv file. Default: standard output.")
@shared.json_option
@shared.reading_options
@cluster_options
def predict(
    fit: str, new: str, output: str | None, as_json: bool, keep: Sequence[str], **options: Any
) -> None:
    """Write one row of predictions for each row of NEW, from a FIT that `distcde density` saved.

    By default: the mean and the 5%, 50% and 95% quantiles or, for a discrete response, the probability
    of each level. Columns are matched by name.

    \b
    Examples:
      distcde predict fit.nc new.csv --keep id --output predictions.csv
      distcde predict fit.nc new.csv --quantile 0.1 --quantile 0.9
      distcde predict fit.nc new.csv --cdf --y 100 --y 250
    """
    from distcde.api.storage import load
    from distcde.data.new_rows import kept_columns
    from distcde.data.sources.opening import open_table
    from distcde.results.variables import require_result

    if output is not None and as_json:
        raise InputError("--json prints to standard output, and --output writes CSV. Give one of them.")
    if options["y"] and not any(options[name] for name in _AT_POINTS):
        raise InputError("--y says where to evaluate --pdf, --logpdf or --cdf. Give one of those too.")
    if output is not None:
        writable_path(output, ".csv", inputs=[fit, new])
    model = load(fit)
    require_result(model, "fit", action="predict")
    data = shared.data_file(new, options)
    with chosen_cluster(options):
        rows = open_table(data, [*model.cde.inputs, *keep])
        kept = kept_columns(rows, keep)
        columns = dict(column for array in _answers(model.cde, rows, options) for column in _columns(array))
    if clashes := kept.keys() & columns.keys():
        raise InputError(
            f"--keep {clashes.pop()} has the name of a column of predictions. Rename it in {new}."
        )
    columns = {"row": list(range(1, rows.n + 1)), **kept, **columns}
    if as_json:
        print_json(columns)
    else:
        write_csv(columns, output)
    if output is not None:
        say(f"wrote {rows.n:,} rows to {output}")


def _answers(cde: Any, rows: Any, asked: dict[str, Any]) -> Iterator[Any]:
    if not any(asked[name] for name in _ASKED):
        continuous = cde.settings["response_kind"] == "continuous"
        asked = asked | (
            {"mean": True, "quantile": _USUAL_QUANTILES} if continuous else {"probability": True}
        )
    if asked["mean"]:
        yield cde.mean(rows)
    if asked["quantile"]:
        yield cde.quantile(rows, list(asked["quantile"])).rename("quantile")
    if asked["probability"]:
        yield cde.probability(rows)
    for name in _AT_POINTS:
        if asked[name]:
            yield getattr(cde, name)(rows, list(asked["y"]) or None)
    if asked["sample"]:
        yield cde.sample(rows, asked["sample"], asked["seed"]).rename("sample")


def _columns(array: Any) -> Iterator[tuple[str, list[Any]]]:
    from distcde.data.parse import to_label

    if array.ndim == 1:
        yield array.name, array.values.tolist()
        return
    for label, values in zip(array[array.dims[1]].values.tolist(), array.values.T, strict=True):
        yield f"{array.name}_{to_label(label)}", values.tolist()
