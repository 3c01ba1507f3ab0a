"""P-values and a band that allow for the number of outcomes, and for their correlation."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr, stdtrit

from distcde.density.numerics.curves import widest_deviate
from distcde.effects.numerics.multiplicity import skewed, step_down, unskewed
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.score_inference import Inference
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.level_means import within
from distcde.kernels.ranks import group_ids


@dataclass(frozen=True, eq=False)
class Headline:
    """The effects by which a study's outcomes are judged: one for each, or a curve.

    Attributes
    ----------
    name : of the variable that holds them
    statistics : their `STATISTICS` at any level of confidence, by outcome first
    influence : (effects, units), running through one outcome's effects after another's
    rows : for each unit, the position in the input of a row that it holds; by default the sample's rows
    """

    name: str
    statistics: Callable[[float], Floats]
    influence: Floats
    sampling: Sampling
    rows: Ints | None = None

    @classmethod
    def of(
        cls, name: str, inference: Inference, statistics: Callable[[Inference], Floats], influence: Floats
    ) -> Self:
        def at_level(level: float) -> Floats:
            return statistics(replace(inference, level=level))

        return cls(name, at_level, influence, inference.sampling)


def allow_for_many(headlines: Sequence[Headline], level: float) -> Iterator[tuple[Floats, Floats]]:
    """For each study, its outcomes' adjusted p-values, and its part of a band that holds all the effects.

    The band is each estimand's own interval at a stricter level, and so allows for all that this does.
    """
    tables = [each.statistics(level) for each in headlines]
    by_outcome = [own for table in tables for own in table.reshape(len(table), -1, table.shape[-1])]
    counts = np.array([len(each) for each in by_outcome])
    # Studies may differ in their number of points. The shorter are filled with tests that never count.
    real = np.arange(counts.max()) < counts[:, None]
    values, errors, lows, highs, tested = np.vstack(by_outcome).T
    parts = _standardised(headlines, errors)
    correlation = parts @ parts.T
    np.fill_diagonal(correlation, 1.0)
    # Many tests reach far into the tails, which are skewed and heavy where few rows carry an estimate.
    # A lopsided interval allows for that already.
    plain = np.abs(lows + highs - 2 * values) <= 1e-6 * (highs - lows)
    skews, degrees = np.sum(parts**3, axis=1), 3 / np.maximum(np.sum(parts**4, axis=1), 1e-9)
    deviates = unskewed(values / np.maximum(errors, 1e-50), skews)
    p_values = np.full(real.shape, np.nan)
    p_values[real] = np.where(plain, np.maximum(tested, 2 * stdtr(degrees, -np.abs(deviates))), tested)
    like = np.where(real, np.cumsum(real).reshape(real.shape) - 1, (np.cumsum(counts) - 1)[:, None]).ravel()
    adjusted = step_down(p_values, correlation[np.ix_(like, like)])

    tail = max(float(ndtr(widest_deviate(correlation, level))), (1 + level) / 2)
    limits = [each.statistics(2 * tail - 1)[..., 2:4].reshape(-1, 2) for each in headlines]
    bands = np.vstack(limits)
    for side, (sign, outer) in enumerate(((1, np.minimum), (-1, np.maximum))):
        allowing = values - errors * skewed(sign * stdtrit(degrees, tail), skews)
        bands[plain, side] = outer(bands[:, side], allowing)[plain]
    by_study = np.split(adjusted, np.cumsum([*map(len, tables)])[:-1])
    return zip(by_study, np.split(bands, np.cumsum([*map(len, limits)])[:-1]), strict=True)


def _standardised(headlines: Sequence[Headline], errors: Floats) -> Floats:
    """Each draw's part in each effect's z. What an error holds beyond those is taken to be its own."""
    totals = np.nan_to_num(_totals(headlines))
    shown = np.concatenate(
        [
            each.sampling.variance(each.influence, np.sign(np.abs(each.influence).sum(axis=0)))
            for each in headlines
        ]
    )
    shares = np.nan_to_num(np.sqrt(shown.clip(0)) / np.maximum(errors, 1e-150)).clip(0, 1)
    return totals * (shares / np.maximum(np.linalg.norm(totals, axis=1), 1e-300))[:, None]


def _draw_totals(headline: Headline) -> tuple[Floats, Ints]:
    """The influence of each row or cluster, measured from its stratum's mean; and each unit's draw."""
    sampling = headline.sampling
    totals = sampling.totals(headline.influence)
    draws = np.arange(totals.shape[1]) if sampling.clusters is None else sampling.clusters
    if sampling.strata is not None:
        strata = np.zeros(totals.shape[1], np.int64)
        strata[draws] = sampling.strata
        totals = within(totals, np.ones(len(strata)), [strata])
    return totals, draws


def _totals(headlines: Sequence[Headline]) -> Floats:
    """As (effects, draws). A study's draw is one of an earlier study's if the two share a row."""
    if len(headlines) == 1:
        return _draw_totals(headlines[0])[0]
    rows = [np.asarray(each.rows) for each in headlines]
    # With `frequencies`, a row of the input stands for several.
    copies = np.concatenate([pd.Series(each).groupby(each).cumcount() for each in rows])
    keys = group_ids([np.concatenate(rows), copies], len(copies))
    draw_of_key, count, parts = np.full(keys.max() + 1, -1), 0, []
    for headline, own in zip(headlines, np.split(keys, np.cumsum([*map(len, rows)])[:-1]), strict=True):
        totals, draws = _draw_totals(headline)
        shared = np.full(totals.shape[1], -1)
        np.maximum.at(shared, draws, draw_of_key[own])
        new = np.flatnonzero(shared < 0)
        shared[new] = count + np.arange(len(new))
        draw_of_key[own], count = shared[draws], count + len(new)
        parts.append((totals, shared))
    return np.array([np.bincount(shared, row, count) for totals, shared in parts for row in totals])
