"""Plots of a study: overlap, balance and the effects."""

from typing import Any, cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from distcde.data.names import listing
from distcde.errors import InputError
from distcde.option_checks import one_of
from distcde.options import EFFECT
from distcde.report.plots.canvas import (
    BLUE,
    GREY,
    HEIGHT,
    ORANGE,
    Canvas,
    finish,
    label,
    named_rows,
    remark,
)
from distcde.report.reading import EFFECT_NAMES
from distcde.report.summary import words
from distcde.results.variables import diagnostics_of, settings_of

_USUAL_SMD_LIMIT = 0.1
_MOST_FOREST_ROWS = 60
_EFFECT_ROWS = {
    "ate": "average (ATE)",
    "att": "the treated (ATT)",
    "atc": "the controls (ATC)",
    "ato": "overlap (ATO)",
    "unadjusted": "unadjusted",
}


def overlap(ds: xr.Dataset, canvas: Canvas, bins: int = 40) -> Axes:
    settings, arms = settings_of(ds), diagnostics_of(ds)["arms"]
    raw = ds["raw_propensity"]
    propensity = (raw.mean("repeat") if "repeat" in raw.dims else raw).values
    scored, treated = np.isfinite(propensity), ds["treatment"].values == 1
    # A rare treatment would fill only the first few bins of the whole range.
    low, high = propensity[scored].min(), propensity[scored].max()
    edges = np.linspace(
        low - (1 - low) / 10 if low > 0.7 else 0, 1.1 * high if 0 < high < 0.3 else 1, bins + 1
    )

    ax = canvas(HEIGHT)
    for arm, rows, sign, colour in (("treated", treated, 1, BLUE), ("control", ~treated, -1, ORANGE)):
        counts = np.histogram(propensity[rows & scored].clip(0, 1), edges)[0]
        name = f"{arm}: {label(arms[arm])} ({counts.sum():,} rows)"
        ax.stairs(sign * counts / max(counts.sum(), 1), edges, fill=True, color=colour, alpha=0.8, label=name)
    for option, verb, style in (("trim", "trimmed", "--"), ("clip", "clipped", ":")):
        bounds = [bound for bound in settings[option] or () if low < bound < high]
        for place, bound in enumerate(bounds):
            ax.axvline(bound, color=GREY, linestyle=style, label=None if place else f"{verb} beyond")
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set_xlim(edges[0], edges[-1])
    ax.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * abs(share):.3g}%"))
    return finish(
        ax, f"Overlap of the arms of {label(settings['treatment'])}", "propensity", "share of the arm", "best"
    )


def love(table: xr.Dataset, canvas: Canvas, top: int = 20) -> Axes:
    """`table` is what `balance` returns."""
    measure, axis = "smd", "absolute standardised difference between the arms"
    if "correlation_before" in table:
        measure, axis = "correlation", f"absolute correlation with the {table.attrs.get('of', 'dose')}"
    sizes = abs(table[[f"{measure}_before", f"{measure}_after"]])
    for dim in set(sizes.dims) - {"covariate"}:
        sizes = sizes.reduce(np.fmax.reduce, [dim])
        axis = f"absolute standardised difference from the controls, in the worst {dim}"
    before, after = (each.values for each in sizes.values())
    # The rows take turns: the worst after weighting, the worst before it, and so on.
    orders = [np.argsort(-np.nan_to_num(each), kind="stable") for each in (after, before)]
    worst = np.array(list(dict.fromkeys(np.column_stack(orders).ravel()))[:top], dtype=np.int64)
    shown = worst[np.argsort(-np.nan_to_num(before[worst]), kind="stable")]
    ax = named_rows(canvas, [label(name) for name in table["covariate"].values[shown]])
    rows = range(len(shown))
    if len(shown):
        ax.plot(before[shown], rows, "o", color=ORANGE, fillstyle="none", label="as observed", clip_on=False)
        weighted = "adjusted" if "of" in table.attrs else f"weighted, {EFFECT_NAMES[table.attrs['effect']]}"
        ax.plot(after[shown], rows, "o", color=BLUE, label=weighted, clip_on=False)
        ax.axvline(_USUAL_SMD_LIMIT, color=GREY, linestyle="--", linewidth=1, label="usual limit")
        for row in np.flatnonzero(~np.isfinite(before[shown] + after[shown])):
            ax.text(0, float(row), " constant within the arms", va="center", fontsize="small")
        ax.set_xlim(left=0)
    else:
        remark(ax, "The study uses no column. Pass `data` to check the candidates.")
    part = f": the {len(shown)} least balanced of {len(before):,}" if len(shown) < len(before) else ""
    return finish(ax, f"Balance{part}", axis)


def effects(ds: xr.Dataset, canvas: Canvas, outcome: Any = None, effect: str | None = None) -> Axes:
    settings = settings_of(ds)
    diagnostics = diagnostics_of(ds)
    outcomes = ds["outcome"].values.tolist()
    wanted = (
        outcomes if outcome is None else list(outcome) if isinstance(outcome, list | tuple) else [outcome]
    )
    places = {str(name): place for place, name in enumerate(outcomes)}
    if not wanted or any(str(name) not in places for name in wanted):
        raise InputError(f"`outcome` must be among {listing(outcomes)}, but is {outcome!r}.")
    picked = [ds.isel(outcome=places[str(name)]) for name in wanted]
    if len(picked) > 1:
        effect = one_of("effect", settings["effect"] if effect is None else effect, EFFECT.choices)
        rows = [(label(one["outcome"].item()), one[effect], BLUE) for one in picked[:_MOST_FOREST_ROWS]]
        count = len(picked)
        subject = EFFECT_NAMES[effect]
        unit = "each outcome's own units"
    else:
        one = picked[0]
        keys = _EFFECT_ROWS if effect is None else [one_of("effect", effect, EFFECT.choices)]
        doubted = diagnostics.get("unsupported", [])
        rows = [
            (
                _EFFECT_ROWS[key] + (", poor overlap" if key in doubted else ""),
                one[key],
                GREY if key in ("unadjusted", *doubted) else BLUE,
            )
            for key in sorted(keys, key=lambda key: key != settings["effect"])
        ]
        if effect in (None, settings["effect"]):
            rows += group_rows(one, "group_ate")
        count, subject, unit = len(rows), "Effect", label(wanted[0])
        if (level := diagnostics["counted_as_one"].get(str(wanted[0]))) is not None:
            unit = f"P({unit} = {label(level, 14)})"
    scale = None if len(picked) > 1 else float(picked[0]["ate"].sel(statistic="std_error"))
    risks = all(str(name) in diagnostics["counted_as_one"] for name in wanted)
    unit = "probability" if risks and len(picked) > 1 else unit
    ax = forest(canvas, rows[:_MOST_FOREST_ROWS], scale, own_axes=len(picked) > 1 and not risks)
    part = f" (the first {_MOST_FOREST_ROWS} of {count:,})" if count > _MOST_FOREST_ROWS else ""
    title = (
        f"{subject} of {label(settings['treatment'])}, with {words.level(settings['level'])} intervals{part}"
    )
    return finish(ax, title, f"change in {unit}")


def group_rows(one: xr.Dataset, name: str) -> list[tuple[str, xr.DataArray, str]]:
    """Those of `forest` for the groups of `by`, if there are any."""
    if name not in one:
        return []
    by = settings_of(one)["by"]
    start = f"{label(by[0], 14)} = " if len(by) == 1 else ""
    return [(start + label(each["group"].item()), each, ORANGE) for each in one[name]]


def forest(
    canvas: Canvas, rows: list[tuple[str, xr.DataArray, str]], scale: float | None, own_axes: bool
) -> Axes:
    """Numbers are rounded by `scale`, or else each row's by its own standard error."""
    ax = named_rows(canvas, [name for name, *_ in rows], 0.6 if own_axes else 0.24)
    for row, (_, statistics, colour) in enumerate(rows):
        estimate, error, low, high = statistics.sel(
            statistic=["estimate", "std_error", "ci_lower", "ci_upper"]
        ).values
        panel = _own_axes(ax, row) if own_axes else ax
        panel.plot([low, high], [row, row], color=colour, linewidth=1.8)
        panel.plot(estimate, row, "o", color=colour)
        middle, *ends = (words.number(value, scale or error) for value in (estimate, low, high))
        text = f"{middle}  [{', '.join(ends)}]" if ends[0] else middle or "lacks an arm"
        ax.text(1.02, row, text, transform=ax.get_yaxis_transform(), va="center", fontsize="small")
    for each in ax.child_axes if own_axes else [ax]:
        cast(Axes, each).axvline(0, color=GREY, linewidth=0.8)
    if own_axes:
        ax.set_xticks([])
        ax.grid(False)
        ax.spines[["left", "bottom"]].set_visible(False)
    return ax


def _own_axes(ax: Axes, row: int) -> Axes:
    panel = ax.inset_axes((0, row - 0.25, 1, 0.5), transform=ax.get_yaxis_transform())
    panel.set_yticks([])
    panel.tick_params(labelsize="x-small", length=2, pad=1)
    panel.locator_params(axis="x", nbins=5)
    panel.spines[["top", "right", "left"]].set_visible(False)
    return panel
