"""`screen`: rank every candidate."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

import distcde.api.accessor  # noqa: F401  (registers `cde`)
from distcde.api.public_function import public_function
from distcde.api.shared_options import (
    checked_bandwidths,
    checked_relatedness,
    response_record,
    response_sample,
    response_settings,
)
from distcde.data.column import Column
from distcde.data.missing_codes import checked_codes
from distcde.data.sample import Sample
from distcde.data.sweeps import Fork, Steps, follow
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.option_checks import whole_number
from distcde.options import SCREEN
from distcde.results.screen_dataset import screen_dataset
from distcde.selection.corrected_ranking import Ranked, Ranker
from distcde.selection.declared_rows import Declared, declare_rows
from distcde.selection.procedures import procedure_of
from distcde.selection.ranking import Ranking
from distcde.selection.settings import Settings
from distcde.selection.signs_of_relatives import KinshipSigns

# ρ̂ for every pair would take most of the time with this many responses,
_MANY_RESPONSES = 10
# and this many candidates.
_MANY_CANDIDATES = 500
# Then each response gets it for this many, which is more than a summary or a plot lists.
_LEADING = 30
# The checks of this many responses run side by side. Each holds dozens of columns here.
_CHECKED_AT_ONCE = 8


def _plain(
    ranker: Ranker, sample: Sample, response: Column, signs: KinshipSigns
) -> Steps[tuple[Declared, Ranking | None]]:
    rows = yield from declare_rows(sample, response)
    if ranker.whitens_first(signs):
        return rows, None
    ranking = yield from ranker.rank(rows)
    yield from procedure_of(ranker.settings).settle(ranking)
    return rows, ranking


def _screening(ranker: Ranker, sample: Sample) -> Steps[list[Ranked]]:
    responses = sample.roles["response"]
    signs = yield from ranker.kinship_signs(sample)
    rankers = []
    for response in responses:
        others = {str(each.name) for each in responses if each is not response}
        own = {name: value for name, value in ranker.bandwidths.items() if name not in others}
        rankers.append(replace(ranker, bandwidths=own))
    each_response = zip(rankers, responses, signs, strict=True)
    plain = yield Fork([_plain(own, sample, response, alike) for own, response, alike in each_response])
    checks = [
        own.corrected(rows, alike, ranking)
        for own, (rows, ranking), alike in zip(rankers, plain, signs, strict=True)
    ]
    # Whitening one response may take all the memory that a procedure is allowed.
    at_once = 1 if ranker.relatedness is True or any(map(any, signs)) else _CHECKED_AT_ONCE
    screens = []
    for start in range(0, len(checks), at_once):
        screens += yield Fork(checks[start : start + at_once])
    return screens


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


@public_function(SCREEN)
def screen(options: Mapping[str, Any]) -> xr.Dataset:
    """Measure how strongly each covariate depends on the response, given W.

    Returns
    -------
    xarray.Dataset
        `rho`, `rho_std_error`, `kind` and `status` along `covariate`, in the order of the data; in
        ``"auto"`` also `screen_p_value`, `screen_q_value`, `screen_evidence` and `direction`.

    Notes
    -----
    ``ρ = E[sup_x |F(x | Y, W) − F(x | y*, W)|]``, which is zero if and only if X ⊥ Y given W (Mei, Ouyang
    and Yang, section 2.1). With `event`, the test is of the hazard, and ρ is the mean over three periods of
    the same distance between the rows that have an event and those that the hazard given W expects to.

    Examples
    --------
    >>> import distcde
    >>> ranked = distcde.screen(distcde.datasets.simulate(1, n=1000, p=20), "y", given="w")
    >>> sorted(ranked.rho.to_series().nlargest(3).index)
    ['xc1', 'xc2', 'xd1']
    """
    settings = response_settings(options)
    bandwidths = checked_bandwidths(options["bandwidths"])
    missing_codes = checked_codes(options["missing_codes"])
    leading = _checked_leading(options["leading"], settings)
    relatedness = checked_relatedness(options, settings)
    with Runner(options["progress"], options["checkpoint"]) as runner:
        sample = response_sample(runner, options, missing_codes)
        if not sample.names:
            raise InputError("There is no covariate to screen: every column has another role or is excluded.")
        if not len(sample.usable):
            reasons = ", ".join(sorted(set(sample.status)))
            raise InputError(
                f"There is no covariate to screen: all {len(sample.names):,} were set aside ({reasons})."
            )
        settings = _with_leading(settings, leading, sample)
        screens = follow(runner, _screening(Ranker(runner, settings, relatedness, bandwidths or {}), sample))
    several = len(screens) > 1 or isinstance(options["response"], list | tuple)
    record = response_record(
        settings, sample, several, bandwidths=bandwidths, missing_codes=missing_codes, relatedness=relatedness
    )
    return screen_dataset(sample, screens, record)
