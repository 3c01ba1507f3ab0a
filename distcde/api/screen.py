"""`screen`: rank every candidate."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

import distcde.api.accessor  # noqa: F401  (registers `cde`)
from distcde.api.shared_options import checked_bandwidths, emit, response_record, selection_settings
from distcde.data.sample import prepare
from distcde.data.sweeps import follow
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.results.selection_contents import ranking_contents
from distcde.results.variables import assemble
from distcde.selection.procedures import procedure_of, rank_candidates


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
    missing: str = "raise",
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
    response : name or Series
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
    missing : {"raise", "drop", "impute"}
    seed : int
    progress : bool, optional
        By default, shown on long work only.
    checkpoint : folder, optional
        Keeps finished tasks, so that the same call resumes after a kill.

    Returns
    -------
    xarray.Dataset
        `rho`, `rho_std_error`, `kind` and `status` along `covariate`, in the order of the data; in
        ``"auto"`` also `screen_p_value` and `screen_q_value`.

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
    with Runner(progress, checkpoint) as runner:
        roles = {"response": response, "given": given}
        sample = prepare(
            runner, data, roles=roles, covariates=covariates, exclude=exclude, kinds=kinds, missing=missing
        )
        if not sample.names:
            raise InputError("There is no covariate to screen: every column has another role or is excluded.")
        (y,), w = sample.roles["response"], sample.roles["given"]
        ranking = follow(runner, rank_candidates(sample, y, w, settings, asked))
        follow(runner, procedure_of(settings).settle(ranking))
    contents, warnings = ranking_contents(sample, ranking), sample.warnings() + ranking.warnings
    emit(warnings)
    record = response_record(settings, sample, bandwidths=asked)
    diagnostics = {**contents.diagnostics, "warnings": warnings}
    return assemble("screen", {}, contents.values, contents.coords, record, diagnostics)
