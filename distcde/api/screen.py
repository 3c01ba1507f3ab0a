"""`screen`: rank every candidate."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

import distcde.api.accessor  # noqa: F401  (registers `cde`)
from distcde.api.shared_options import (
    ROW_ROLES,
    checked_bandwidths,
    emit,
    response_record,
    selection_settings,
)
from distcde.data.column import Column
from distcde.data.missing_codes import checked_codes
from distcde.data.sample import Sample, prepare
from distcde.data.sweeps import Fork, Steps, follow, one
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.results.screen_dataset import Screened, screen_dataset
from distcde.results.variables import diagnostics_of
from distcde.selection.cautions import check_ranking
from distcde.selection.declared_rows import declare_rows
from distcde.selection.procedures import procedure_of, rank_candidates
from distcde.selection.settings import Settings


def _screening(
    sample: Sample, response: Column, settings: Settings, bandwidths: Mapping[str, float]
) -> Steps[Screened]:
    others = {str(each.name) for each in sample.roles["response"] if each is not response}
    own = {name: value for name, value in bandwidths.items() if name not in others}
    rows = yield from declare_rows(sample, response)
    ranking = yield from rank_candidates(rows.sample, rows.response, rows.given, settings, own)
    yield from procedure_of(settings).settle(ranking)
    return Screened(rows, ranking, (yield from check_ranking(rows, ranking, settings.seed)))


def screen(
    data: Any,
    response: Any,
    *,
    given: Any = (),
    covariates: Any = None,
    exclude: Any = (),
    kinds: Mapping[Any, str] | None = None,
    method: str = "auto",
    kernel: str = "gaussian",
    anchors: int | str | None = None,
    reference: Any = None,
    bandwidths: Mapping[Any, float] | None = None,
    cluster: Any = None,
    time: Any = None,
    weights: Any = None,
    frequencies: Any = None,
    missing: str = "raise",
    missing_codes: Any = None,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Measure how strongly each covariate depends on the response, given W.

    Parameters
    ----------
    data : table or path
        A pandas or Dask DataFrame, an Arrow-exporting table, an xarray Dataset, a mapping of arrays or a
        file.
    response : name or Series, or a list of them
        A list, or a pattern with several matches, shares one pass over the data and adds a `response` dim.
    given : name or list of names
        W, the columns that are always conditioned on.
    covariates, exclude : names or patterns such as ``"gene_*"``
        The candidates; by default every column with no other role.
    kinds : dict, optional
        ``"continuous"``, ``"ordered"`` or ``"unordered"`` by name or pattern, over the inferred kinds.
    method : {"auto", "paper"}
        ``"paper"`` is the published procedure. ``"auto"`` smooths more, on normal scores, and adds p-values.
    kernel : {"gaussian", "gaussian4", "epanechnikov"}
    anchors : int or "all", optional
        Rows to average over. By default all for ``"paper"`` and up to 5,000 rows, and otherwise 512.
    reference : float or list of float, optional
        Quantiles of the response used as y*: 0.5 by default, or ``(0.25, 0.5, 0.75)`` for Quantile-ρ.
    bandwidths : dict, optional
        h or λ for the response and W, in each column's own units.
    cluster : name or Series, optional
        Groups of dependent rows, such as the people of a panel.
    time : name or Series, optional
        The order of rows that depend on their neighbours, within `cluster` if both are given.
    weights, frequencies : name or Series, optional
        Survey weights; or how many identical rows each row stands for.
    missing : {"raise", "drop", "impute", "skip"}
        With ``"skip"``, each candidate is judged on the rows where it is present.
    missing_codes : list or dict, optional
        Values that mean missing: in every column, or by name or pattern.
    seed : int
    progress : bool, optional
        By default, shown on long work only.
    checkpoint : folder, optional
        Keeps finished tasks, so that the same call resumes after a kill.

    Returns
    -------
    xarray.Dataset
        `rho`, `rho_std_error`, `kind` and `status` along `covariate`, in the order of the data; in
        ``"auto"`` also `screen_p_value`, `screen_q_value`, `screen_evidence` and `direction`.

    Notes
    -----
    ρ = E[sup_x |F(x | Y, W) − F(x | y*, W)|], which is zero if and only if X ⊥ Y given W (Mei, Ouyang and
    Yang, section 2.1).

    Examples
    --------
    >>> import distcde
    >>> ranked = distcde.screen(distcde.datasets.simulate(1, n=1000, p=20), "y", given="w")
    >>> sorted(ranked.rho.to_series().nlargest(3).index)
    ['xc1', 'xc2', 'xd1']
    """
    settings = selection_settings(
        method=method, kernel=kernel, anchors=anchors, seed=seed, reference=reference
    )
    asked = None if bandwidths is None else checked_bandwidths(bandwidths)
    missing_codes = checked_codes(missing_codes)
    with Runner(progress, checkpoint) as runner:
        roles = {"response": response, "given": given} | dict(
            zip(ROW_ROLES, (cluster, time, weights, frequencies), strict=True)
        )
        sample = prepare(
            runner,
            data,
            roles=roles,
            covariates=covariates,
            exclude=exclude,
            kinds=kinds,
            missing=missing,
            missing_codes=missing_codes,
            screening=True,
        )
        if not sample.names:
            raise InputError("There is no covariate to screen: every column has another role or is excluded.")
        if not len(sample.usable):
            reasons = ", ".join(sorted(set(sample.status)))
            raise InputError(
                f"There is no covariate to screen: all {len(sample.names):,} were set aside ({reasons})."
            )
        screens = follow(
            runner,
            one(Fork([_screening(sample, y, settings, asked or {}) for y in sample.roles["response"]])),
        )
    several = len(screens) > 1 or isinstance(response, list | tuple)
    result = screen_dataset(
        sample,
        screens,
        response_record(settings, sample, several, bandwidths=asked, missing_codes=missing_codes),
    )
    emit(diagnostics_of(result)["warnings"])
    return result
