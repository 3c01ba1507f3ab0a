"""Plots of the ranking, and of the subsets that cross-validation compared."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from distcde.errors import InputError
from distcde.kernels.kinds import Ints
from distcde.kernels.limits import DISCOVERY_RATE
from distcde.report.plots.canvas import BLUE, GREY, ORANGE, Canvas, finish, label, labels, named_rows, remark
from distcde.report.reading import discoveries, evidence_order, positions_of, screened
from distcde.results.variables import diagnostics_of, settings_of

_STRIP_TICKS = 1000


def _marked(ds: xr.Dataset, top: int) -> list[tuple[str, Ints, Ints]]:
    """Each class of covariate: its name, its members, and those of them that must have a row."""
    if "selected" not in ds:
        found = discoveries(ds)
        return [(f"q-value at most {DISCOVERY_RATE}", found, found[: top // 2])]
    selected = np.flatnonzero(ds["selected"].values)
    left = np.setdiff1d(positions_of(ds, diagnostics_of(ds)["pool"]), selected)
    return [("selected", selected, selected), ("pool, smoothed out", left, left)]


def screening(ds: xr.Dataset, canvas: Canvas, top: int = 15) -> Axes:
    settings = settings_of(ds)
    order = evidence_order(ds)
    classes = _marked(ds, top)
    rho = ds["rho"].values
    errors = ds["rho_std_error"].values
    names = ds["covariate"].values
    unmeasured = np.isnan(rho[order]).sum()
    order = order[~np.isnan(rho[order])]
    has_row = np.isin(order, np.concatenate([needed for *_, needed in classes]))
    # A strip for a single covariate would take the row that its name could have.
    room = top + (len(order) == top + 1) - int(has_row.sum())
    has_row[np.flatnonzero(~has_row)[: max(room, 0)]] = True
    shown = order[has_row]
    rest = rho[order[~has_row]]
    texts = [
        label(names[position]) + ("" if rank == row else f" (rank {rank + 1:,})")
        for row, (rank, position) in enumerate(zip(np.flatnonzero(has_row), shown, strict=True))
    ]
    ax = named_rows(
        canvas, [*texts, *([f"the {'next' if unmeasured else 'other'} {len(rest):,}"] if len(rest) else [])]
    )

    plain = np.full(len(shown), True)
    for (name, members, _), colour, marker in zip(classes, (BLUE, ORANGE), "oD", strict=False):
        rows = np.flatnonzero(np.isin(shown, members))
        plain[rows] = False
        if len(rows):
            ax.plot(rho[shown[rows]], rows, marker, color=colour, label=name, zorder=3)
    ax.plot(rho[shown[plain]], np.flatnonzero(plain), "o", color=GREY, markersize=4.5)
    if np.any(errors[shown] > 0):
        low, high = rho[shown] - 2 * errors[shown], rho[shown] + 2 * errors[shown]
        ax.hlines(range(len(shown)), low, high, GREY, linewidth=1, label="± 2 s.e. of anchors")
    if len(rest):
        # Ticks too close to tell apart are drawn once.
        ticks = rest[np.unique(np.round(_STRIP_TICKS * rest / (np.nanmax(rho) or 1)), return_index=True)[1]]
        ax.plot(ticks, np.full(len(ticks), len(shown)), "|", color=GREY, markersize=9, alpha=0.7)
    if not len(order):
        remark(ax, "No covariate could be ranked.")
    ax.set_xlim(left=0)
    subject = label(screened(ds), 18)
    given = f" given {labels(settings['given'], 2, 12)}" if settings["given"] else ""
    empty = "\nNothing was selected" if "selected" in ds and not ds["selected"].any() else ""
    ranked = ", with rows in order of p-value" if "screen_p_value" in ds else ""
    ranked += f"; not measured for {unmeasured:,} more" if unmeasured else ""
    return finish(ax, f"Dependence of {subject}{given}{empty}", rf"$\hat\rho${ranked}")


def refinement(ds: xr.Dataset, canvas: Canvas, top: int = 15) -> Axes:
    cv = ds["subset_cv"].values
    members = ds["subset_member"].transpose("subset", "regressor").values
    if not len(cv):
        raise InputError(
            'This result compared no subsets, as with refine="none" or given `bandwidths`. See '
            "plot.screening() for its covariates."
        )
    chosen = ds["in_model"].values
    names = ds["regressor"].values
    is_chosen = (members == chosen).all(axis=1)
    order = np.argsort(cv, kind="stable")
    shown = order[(np.arange(len(order)) < top) | is_chosen[order]]

    def change(subset: int) -> str:
        parts = (("with", members[subset] & ~chosen), ("without", chosen & ~members[subset]))
        limit = 12 if np.count_nonzero(members[subset] != chosen) > 1 else 24
        told = [f"{word} {labels(names[which].tolist(), 2, limit)}" for word, which in parts if which.any()]
        return "; ".join(told) or "chosen"

    ax = named_rows(canvas, [change(subset) for subset in shown])
    rows = np.arange(len(shown))
    for which, colour, size in ((~is_chosen[shown], GREY, 4.5), (is_chosen[shown], BLUE, 7)):
        ax.plot(cv[shown[which]], rows[which], "o", color=colour, markersize=size)
    for value in cv[is_chosen]:
        ax.axvline(value, color=BLUE, linewidth=0.8, alpha=0.5)
    tried = (
        f"The best {len(shown)} of {len(cv):,} subsets"
        if len(shown) < len(cv)
        else f"The {len(cv)} subsets tried"
    )
    if len(cv) == 1:
        tried = "Only one subset was tried"
    title = f"{tried}\nChosen: {labels(names[chosen].tolist(), 5, 10) or 'no regressor'}"
    return finish(ax, title, "cross-validation criterion (lower is better)")
