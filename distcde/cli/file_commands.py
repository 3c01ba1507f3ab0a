"""The commands that turn one file into another: report, table and convert."""

from typing import Any

import click

from distcde.cli import shared_flags as shared
from distcde.cli.messages import say
from distcde.cli.option_flags import flag_of
from distcde.cli.output import print_summary
from distcde.destinations import writable_path
from distcde.options import PROGRESS


@click.command(short_help="Print a saved result, or write it up as HTML.")
@click.argument("result")
@click.option("--output", metavar="FILE", help="Write a self-contained .html page.")
@shared.summary_options
def report(result: str, output: str | None, as_json: bool, top: int | None) -> None:
    """Print the summary of a saved RESULT, and write its settings, findings and plots as one page.

    \b
    Examples:
      distcde report study.nc --output study.html
      distcde report fit.zarr --json
    """
    from distcde.api.storage import load

    if output is not None:
        writable_path(output, ".html", ".htm", inputs=[result])
    loaded = load(result)
    if output is not None:
        loaded.cde.report(output)
        say(f"wrote {output}")
    print_summary(loaded, as_json, top)


@click.command(short_help="Rewrite a large table so that workers read it by column.")
@click.argument("file")
@click.argument("store")
@click.option("--overwrite", is_flag=True, help="Replace a store that this command wrote earlier.")
@flag_of(PROGRESS)
@shared.reading_options
def convert(file: str, store: str, **options: Any) -> None:
    """Stream FILE, which may be larger than memory, into STORE, a Zarr folder chunked by column.

    The other commands take STORE in place of FILE, and give the same results.

    \b
    Examples:
      distcde convert genes.csv.gz genes.zarr
      distcde convert census.dta census.zarr --overwrite
    """
    from distcde.api import convert as api

    data = shared.data_file(file, options)
    api.convert(data, store, **options)
    say(f"wrote {store}")


@click.command(short_help="Set saved effects side by side, for a paper.")
@click.argument("results", nargs=-1, required=True)
@click.option("--names", metavar="NAME", multiple=True, help="Repeat, once for each result.")
@click.option("--digits", type=int, metavar="N", help="Decimals. Default: by the standard errors.")
@shared.switch("--stars", "Mark p-values under 0.1, 0.05 and 0.01.")
@shared.choice("--format", "latex markdown html", "Default: plain text.")
def table(results: tuple[str, ...], **options: Any) -> None:
    """Print the effects in saved RESULTS as one table, with standard errors and sample sizes.

    \b
    Examples:
      distcde table all.nc women.nc --names All --names Women --format latex
    """
    from distcde.api.storage import load
    from distcde.report.paper_table import effects_table

    click.echo(effects_table([*map(load, results)], **shared.given_options(options)))
