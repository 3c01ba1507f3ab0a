"""A result's findings in words and small tables: as text, HTML, DataFrames or JSON."""

import xarray as xr

from distcde.option_checks import whole_number
from distcde.registry import ESTIMANDS
from distcde.report.reading import result_kind, with_dims
from distcde.report.summary.document import Summary
from distcde.report.summary.fit_summary import (
    summarize_fit,
    summarize_screen,
    summarize_screens,
)
from distcde.report.summary.prediction_summary import summarize_evaluation, summarize_profile
from distcde.report.summary.several_studies import side_by_side
from distcde.results.outcome_rows import each_study
from distcde.results.screen_dataset import each_response

__all__ = ["Summary", "summarize"]


def summarize(ds: xr.Dataset, top: int = 10) -> Summary:
    """Summarise a screen, a fit, any effect, an evaluation or a profile.

    Parameters
    ----------
    top : int, default 10
        How many covariates to list. Those that were selected, or tried for the model, are always listed.
    """
    kind, top = result_kind(ds), whole_number("top", top, 1)
    if kind == "evaluation":
        return summarize_evaluation(with_dims(ds))
    if kind == "profile":
        return summarize_profile(with_dims(ds))
    if kind == "joint":
        # It reads the model, and so loads libraries that a screen has no need of.
        from distcde.report.summary.joint_summary import summarize_joint

        return summarize_joint(with_dims(ds), top)
    first, *others = each_study(ds)
    if others:
        return side_by_side(ds, [(each, summarize(each, top)) for each in (first, *others)])
    ds = first
    if kind in ESTIMANDS:
        summary: Summary = ESTIMANDS[kind].estimand.summary(with_dims(ds), top)
        return summary
    parts = each_response(with_dims(ds))
    if len(parts) > 1:
        return summarize_screens(ds, parts, top)
    return (summarize_screen if kind == "screen" else summarize_fit)(parts[0], top)
