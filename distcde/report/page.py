"""One self-contained HTML page for a result: findings, warnings, plots and settings."""

import base64
import io
import json
import warnings
from collections.abc import Iterator
from pathlib import Path

import xarray as xr
from matplotlib.axes import Axes

from distcde.destinations import PathLike, replacing, writable_path
from distcde.registry import ESTIMANDS
from distcde.report.estimand import estimand_of
from distcde.report.plots import (
    along_plots,
    density_plots,
    joint_plots,
    p_value_plots,
    selection_plots,
)
from distcde.report.plots.canvas import off_screen
from distcde.report.plots.effect_plots import Drawing
from distcde.report.reading import result_kind
from distcde.report.summary import summarize
from distcde.report.summary.document import STYLE, as_html
from distcde.results.joint_dataset import marginal
from distcde.results.outcome_rows import each_study
from distcde.results.screen_dataset import each_response
from distcde.results.variables import settings_of

_MOST_FANS, _MOST_RESPONSES = 4, 6
# With fewer candidates, the ranking's own plot shows nearly all of them.
_FEWEST_FOR_MANHATTAN = 50
_DOTS_PER_INCH = 150
# The policy forbids scripts and every request, so the page shows the same offline and tells no one.
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font-family: system-ui, sans-serif; margin: 2em auto; padding: 0 1em; background: #fff; }}
figure {{ margin: 1.5em 0; break-inside: avoid; }}
img {{ width: 46em; max-width: 100%; }}
figcaption, footer {{ color: #555; font-size: 0.92em; max-width: 50em; }}
footer {{ margin-top: 2em; }}
{style}
</style>
</head>
<body class="distcde">
{body}
</body>
</html>
"""


def write_report(ds: xr.Dataset, path: PathLike) -> Path:
    """Write the page whole, or not at all, and return its path."""
    with replacing(writable_path(path, ".html", ".htm")) as partial:
        partial.write_text(_page(ds), encoding="utf-8")
    return Path(path).expanduser()


def _page(ds: xr.Dataset) -> str:
    summary = summarize(ds)
    studies, figures = each_study(ds), []
    for study in studies:
        about = f"For {', '.join(map(str, study['outcome'].values))}. " if studies[1:] else ""
        figures += [_figure(ax, about + caption) for ax, caption in _plots(study)]
    parts = [summary.html(), *(["<h3>Plots</h3>", *figures] if figures else [])]
    if result_kind(ds) not in ("evaluation", "profile"):
        rows = "\n".join(
            f"<tr><td>{as_html(option)}</td><td>{as_html(json.dumps(value, ensure_ascii=False))}</td></tr>"
            for option, value in settings_of(ds).items()
            if value not in (None, [])
        )
        parts += [
            f'<h3>Settings</h3>\n<div class="scroll"><table>\n{rows}\n</table></div>',
            f"<footer>Computed by distcde {as_html(ds.attrs['distcde_version'])}, after the method of Mei, "
            "Ouyang and Yang.</footer>",
        ]
    return _PAGE.format(title=as_html(summary.title), style=STYLE, body="\n".join(parts))


def _figure(ax: Axes, caption: str) -> str:
    image, figure = io.BytesIO(), ax.get_figure()
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes in a plot, but is whole in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure.savefig(image, format="png", dpi=_DOTS_PER_INCH)  # type: ignore[union-attr]
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    alt = as_html(ax.get_title("left").replace("\n", ". ").replace(r"\$", "$"))
    return f'<figure><img alt="{alt}" src="{source}"><figcaption>{as_html(caption)}</figcaption></figure>'


def _plots(ds: xr.Dataset) -> Iterator[tuple[Axes, str]]:
    kind = result_kind(ds)
    if kind == "evaluation":
        if "pit" in ds:
            caption = "Flat is calibrated. A U means that the intervals are too narrow; a hump, too wide."
            yield density_plots.pit(ds, off_screen), caption
        return
    if kind == "profile":
        yield along_plots.profile(ds, off_screen, slope=False), "An association, and by itself no effect."
        yield (
            along_plots.profile(ds, off_screen, slope=True),
            "Where the band leaves zero, the sign is clear.",
        )
        return
    if kind == "joint":
        yield from joint_plots.figures(ds, off_screen)
        for name in settings_of(ds)["response"]:
            yield (
                density_plots.curves(marginal(ds, name), off_screen),
                "One response by itself, at a few rows.",
            )
        return
    if kind in ESTIMANDS:
        estimand = estimand_of(ds)
        yield from estimand.figures(ds, Drawing(off_screen))
        if not estimand.shows_selection:
            return
    screens = each_response(ds)
    for each in screens[:_MOST_RESPONSES]:
        if each["rho"].notnull().any():
            caption = "Each covariate's dependence, judged alone. Those that matter stand clear of the crowd."
            yield selection_plots.screening(each, off_screen), caption
    if kind not in ESTIMANDS and "screen_p_value" in ds and ds.sizes["covariate"] >= _FEWEST_FOR_MANHATTAN:
        yield (
            p_value_plots.manhattan(screens, off_screen),
            "A point above the dashed line is unlikely to be chance.",
        )
        caption = "Noise follows the line. If most points leave it, suspect dependent rows or a common cause."
        yield p_value_plots.qq(screens, off_screen), caption
    if ds.sizes.get("subset", 0) > 1:
        caption = "How well other subsets predict. One close to the chosen subset is nearly as good."
        yield selection_plots.refinement(ds, off_screen), caption
    if kind == "fit":
        yield (
            density_plots.curves(ds, off_screen),
            "The estimate at a few rows, picked to be unlike each other.",
        )
        given = list(map(str, settings_of(ds)["given"]))
        for name in sorted(map(str, ds["predictor"].values), key=given.__contains__)[:_MOST_FANS]:
            yield (
                along_plots.fan(ds, off_screen, name),
                "The estimate as one regressor moves and any others stay.",
            )
