"""From each repeat's nuisances to any score's statistics: trimming, clipping, the sampling design, bands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distcde.effects.causal_data import CausalData
from distcde.effects.design import Design
from distcde.effects.numerics.inference import (
    FEWEST_FOR_VARIANCE,
    Estimate,
    critical_value,
    infer,
    joint_critical,
)
from distcde.effects.numerics.nuisances import Nuisances
from distcde.effects.numerics.sampling import Sampling
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats

Solver = Callable[[Nuisances], Estimate]


@dataclass(frozen=True, eq=False)
class Inference:
    """The nuisances of each repeat as they enter a score, and how the rows were drawn."""

    repeats: Sequence[Nuisances]
    sampling: Sampling
    level: float

    @classmethod
    def of(
        cls, repeats: Sequence[Nuisances], data: CausalData, design: Design, inflation: float = 1.0
    ) -> Self:
        """Trimmed and clipped as the design says. With `debias`, scores allow for extrapolation."""
        bounded = [each if each.continuous else _bounded(each, design) for each in repeats]
        if design.debias and not data.dosed and data.known_propensity is None:
            bounded = [
                replace(each, raw_propensity=raw.propensity, clusters=data.clusters)
                for each, raw in zip(bounded, repeats, strict=True)
            ]
        return cls(bounded, sampling_of(data, design, inflation), design.level)

    def table(self, solve: Solver) -> Floats:
        """`STATISTICS` for each of the estimates that `solve` gives."""
        estimates = [solve(each) for each in self.repeats]
        return infer(estimates, [each.weights for each in self.repeats], self.sampling, self.level)

    def band_critical(self, influence: Floats) -> float:
        """The critical value that holds at once for estimates with this influence in the first repeat."""
        covariance = self.sampling.covariance(influence, self.repeats[0].weights)
        return joint_critical(covariance, self.degrees, self.level)

    def take(self, rows: Bools) -> Self:
        repeats = [each.take(rows) for each in self.repeats]
        return replace(self, repeats=repeats, sampling=self.sampling.take(rows))

    def of_targets(self, places: slice) -> Self:
        return replace(self, repeats=[each.of_targets(places) for each in self.repeats])

    @property
    def degrees(self) -> float:
        return min(self.sampling.degrees(each.weights) for each in self.repeats)

    @property
    def critical(self) -> float:
        return critical_value((1 + self.level) / 2, self.degrees)


def sampling_of(data: CausalData, design: Design, inflation: float = 1.0) -> Sampling:
    """The textbook estimator has no jackknife for large clusters."""
    return Sampling.of(data.clusters, data.strata, data.treated if design.debias else None, inflation)


def _bounded(nuisances: Nuisances, design: Design) -> Nuisances:
    weights = nuisances.weights
    for treatment, raw in zip(nuisances.treatment, nuisances.propensity, strict=True):
        weights = _trimmed(design, treatment, raw, weights)
    propensity = np.clip(nuisances.propensity, *design.clip or (0.0, 1.0))
    if impossible := int(np.sum((weights > 0) & (propensity == 1.0 - nuisances.treatment))):
        raise InputError(
            f"No overlap: {impossible:,} rows have a propensity of exactly 0 or 1 that rules out their "
            "own arm, and so an infinite weight. Bound the propensity with `clip` or `trim`."
        )
    return replace(nuisances, propensity=propensity, weights=weights)


def _trimmed(design: Design, treatment: Floats, raw: Floats, weights: Floats) -> Floats:
    """Trimming goes by the propensity as fitted, before any clipping."""
    low, high = design.trim or (0.0, 1.0)
    kept = (low <= raw) & (raw <= high)
    weights = weights if kept.all() else weights * kept
    left = np.bincount(treatment[weights > 0] == 1, minlength=2)
    if left.min() < FEWEST_FOR_VARIANCE:
        remedy = f"Widen trim={design.trim}, or leave" if design.trim else "Use more `folds`, or leave"
        raise InputError(
            f"No overlap: only {left[1]:,} treated and {left[0]:,} control rows are left to score, of "
            f"{np.isfinite(raw).sum():,}. {remedy} out covariates that follow from the treatment."
        )
    return weights
