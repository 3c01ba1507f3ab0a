"""`screen`: rank every candidate."""

import os
from collections.abc import Mapping
from dataclasses import replace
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
from distcde.data.joining import joined
from distcde.data.missing_codes import checked_codes
from distcde.data.preparation import prepare
from distcde.data.sample import Sample
from distcde.data.sweeps import Fork, Steps, follow
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.option_checks import whole_number
from distcde.results.screen_dataset import Screened, screen_dataset
from distcde.results.variables import diagnostics_of
from distcde.selection.declared_rows import Declared, declare_rows
from distcde.selection.diagnostics import check_ranking
from distcde.selection.procedures import procedure_of, rank_candidates
from distcde.selection.ranking import Ranking
from distcde.selection.settings import Settings

# ρ̂ for every pair would take most of the time with this many responses,
_MANY_RESPONSES = 10
# and this many candidates.
_MANY_CANDIDATES = 500
# Then each response gets it for this many, which is more than a summary or a plot lists.
_LEADING = 30
# The checks of this many responses run side by side. Each holds dozens of columns here.
_CHECKED_AT_ONCE = 8


def _ranked(
    sample: Sample, response: Column, settings: Settings, bandwidths: Mapping[str, float]
) -> Steps[tuple[Declared, Ranking]]:
    others = {str(each.name) for each in sample.roles["response"] if each is not response}
    own = {name: value for name, value in bandwidths.items() if name not in others}
    rows = yield from declare_rows(sample, response)
    ranking = yield from rank_candidates(rows.sample, rows.response, rows.given, settings, own)
    yield from procedure_of(settings).settle(ranking)
    return rows, ranking


def _screening(sample: Sample, settings: Settings, bandwidths: Mapping[str, float]) -> Steps[list[Screened]]:
    ranked = yield Fork([_ranked(sample, each, settings, bandwidths) for each in sample.roles["response"]])
    diagnostics = []
    for start in range(0, len(ranked), _CHECKED_AT_ONCE):
        wave = ranked[start : start + _CHECKED_AT_ONCE]
        diagnostics += yield Fork([check_ranking(rows, ranking, settings.seed) for rows, ranking in wave])
    return [Screened(rows, ranking, own) for (rows, ranking), own in zip(ranked, diagnostics, strict=True)]


def _checked_leading(leading: Any, settings: Settings) -> int | str | None:
    if leading is None or (isinstance(leading, str) and leading == "all"):
        return leading
    if not settings.method.has_test:
        raise InputError('`leading` goes by p-values, and method="paper" has none. Remove one of the two.')
    return whole_number("leading", leading, 1, otherwise=', "all" or None')


def _with_leading(settings: Settings, leading: int | str | None, sample: Sample) -> Settings:
    many = len(sample.roles["response"]) >= _MANY_RESPONSES and len(sample.usable) >= _MANY_CANDIDATES
    if leading is None and many and settings.method.has_test:
        leading = _LEADING
    limited = isinstance(leading, int) and leading < len(sample.usable)
    return replace(settings, leading=int(leading) if leading and limited else None)


def screen(
    data: Any,
    response: Any,
    *,
    join: Any = None,
    on: Any = None,
    given: Any = (),
    covariates: Any = None,
    exclude: Any = (),
    kinds: Mapping[Any, str] | None = None,
    method: str = "auto",
    kernel: str = "gaussian",
    anchors: int | str | None = None,
    leading: int | str | None = None,
    reference: Any = None,
    rho_constant: float | None = None,
    bandwidths: Mapping[Any, float] | None = None,
    cluster: Any = None,
    time: Any = None,
    weights: Any = None,
    frequencies: Any = None,
    missing: str = "raise",
    missing_codes: Any = None,
    max_rows: int | str | None = None,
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
    join : table or path, or a list of them, optional
        Their columns join the data's, and can take any role. Rows with no partner are counted, and left out.
    on : name, list of names or dict, optional
        The key by which rows meet; as a dict, from the data's names to the joined tables'. By default the
        row labels or, for PLINK files, FID and IID.
    given : name or list of names
        W, the columns that are always conditioned on.
    covariates, exclude : names or patterns such as ``"gene_*"``
        The candidates; by default every column with no other role.
    kinds : dict, optional
        ``"continuous"``, ``"ordered"`` or ``"unordered"`` by name or pattern, over the inferred kinds.
    method : {"auto", "paper"}
        ``"paper"`` is the published procedure. ``"auto"`` smooths more, on normal scores, and adds p-values.
    kernel : {"gaussian", "gaussian4", "epanechnikov"}
        The shape of the weights that smooth over neighbouring rows.
    anchors : int or "all", optional
        Rows to average over. By default all for ``"paper"`` and up to 5,000 rows, and otherwise 512.
    leading : int or "all", optional
        Give ρ̂ only to this many candidates of each response, those with the smallest p-values, and NaN to the
        rest. By default all, but 30 for ten or more responses among 500 or more candidates.
    reference : float or list of float, optional
        Quantiles of the response used as y*: 0.5 by default, or ``(0.25, 0.5, 0.75)`` for Quantile-ρ.
    rho_constant : float, optional
        c in the bandwidths of ρ̂: 2 in ``"auto"``; in ``"paper"`` 1.06, or 1.5 with several references.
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
    max_rows : int or "all", optional
        ρ̂ comes from a random sample of at most this many rows: a million by default.
    seed : int
        The only source of randomness.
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
    ``ρ = E[sup_x |F(x | Y, W) − F(x | y*, W)|]``, which is zero if and only if X ⊥ Y given W (Mei, Ouyang
    and Yang, section 2.1).

    Examples
    --------
    >>> import distcde
    >>> ranked = distcde.screen(distcde.datasets.simulate(1, n=1000, p=20), "y", given="w")
    >>> sorted(ranked.rho.to_series().nlargest(3).index)
    ['xc1', 'xc2', 'xd1']
    """
    settings = selection_settings(
        method=method,
        kernel=kernel,
        anchors=anchors,
        seed=seed,
        reference=reference,
        rho_constant=rho_constant,
    )
    asked = None if bandwidths is None else checked_bandwidths(bandwidths)
    missing_codes, leading = checked_codes(missing_codes), _checked_leading(leading, settings)
    with Runner(progress, checkpoint) as runner:
        roles = {"response": response, "given": given} | dict(
            zip(ROW_ROLES, (cluster, time, weights, frequencies), strict=True)
        )
        sample = prepare(
            runner,
            joined(data, join, on),
            roles=roles,
            covariates=covariates,
            exclude=exclude,
            kinds=kinds,
            missing=missing,
            missing_codes=missing_codes,
            screening=True,
            max_rows=max_rows,
        )
        if not sample.names:
            raise InputError("There is no covariate to screen: every column has another role or is excluded.")
        if not len(sample.usable):
            reasons = ", ".join(sorted(set(sample.status)))
            raise InputError(
                f"There is no covariate to screen: all {len(sample.names):,} were set aside ({reasons})."
            )
        settings = _with_leading(settings, leading, sample)
        screens = follow(runner, _screening(sample, settings, asked or {}))
    several = len(screens) > 1 or isinstance(response, list | tuple)
    result = screen_dataset(
        sample,
        screens,
        response_record(settings, sample, several, bandwidths=asked, missing_codes=missing_codes),
    )
    emit(diagnostics_of(result)["warnings"])
    return result
