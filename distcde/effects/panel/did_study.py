"""What panels and repeated cross-sections both hand to the averages: one comparison after another."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distcde.data.column import Column, Name
from distcde.data.sample import Sample
from distcde.data.sweeps import Steps
from distcde.effects.balance_terms import balance_terms
from distcde.effects.design import Design
from distcde.effects.diagnostics.diagnostic import NOTABLE_SHARE, Diagnostic
from distcde.effects.numerics.arm_comparison import standardised_differences
from distcde.effects.panel.panel_layout import Cell, Comparison, DidLayout
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Bools, Floats, Ints


@dataclass(frozen=True)
class ControlSupport:
    """How well the controls of one comparison stand in for its cohort.

    Attributes
    ----------
    controls, weighted : how many equal clusters they count as, before and under the weights
    heaviest : the largest share of those weights on one unit
    degrees : of the controls' variance, if they were calibrated
    reach : as in `Calibration`
    unmatched : the columns in which they could not be made to match it
    balance : for each term that the models used, its standardised difference before and after weighting
    """

    controls: float
    weighted: float
    heaviest: float
    degrees: float | None
    reach: float
    unmatched: list[Name]
    balance: dict[str, list[float]]


@dataclass(frozen=True, eq=False)
class CellEffects:
    """Of one comparison.

    Attributes
    ----------
    values, influence : (repeats, outcomes, cells), and that by the comparison's units
    allowances : the variance of each value that no unit shows
    borrowed : by all clusters, the noise that a small cohort cannot show, as the controls show it
    scales, scale_influence : the `bias_scale` of each cell; and the influence on their sum after treatment
    steps : how far one control, and one treated unit, moves the effect by a change of 1
    usage : the share of the folds whose weights, and whose outcome models, used each candidate
    learnt_from : how many rows the learners had, or 0 if they were not used
    """

    cells: list[Cell]
    units: Ints
    values: Floats
    influence: Floats
    allowances: Floats
    borrowed: Floats | None
    scales: Floats
    scale_influence: Floats
    steps: Floats
    support: ControlSupport
    usage: Floats
    learnt_from: int
    diagnostics: list[Diagnostic]


@dataclass(frozen=True, eq=False)
class DidStudy(ABC):
    """What the comparisons share."""

    runner: Runner
    sample: Sample
    design: Design
    layout: DidLayout
    outcomes: list[Column]

    @abstractmethod
    def effects(self, comparison: Comparison, checked: bool) -> Steps[CellEffects]:
        """Only if `checked` does it look for every kind of misleading data."""

    @property
    def adjusts(self) -> bool:
        return bool(len(self.sample.usable) or self.sample.roles["given"] or self.sample.roles["changes"])

    def unadjusted(self) -> Self:
        return replace(self, sample=self.sample.recast(self.sample.usable[:0], given=[], changes=[]))


def unmatched_terms(terms: list[tuple[Name, Floats]], signed: Floats) -> list[Name]:
    """Those that the controls could not fit. For a level, the gap is the share of the cohort that has it."""
    gaps = ((name, abs(row @ signed), np.ptp(row)) for name, row in terms)
    return [name for name, gap, span in gaps if gap > NOTABLE_SHARE * span > 0]


def balance_of(
    columns: list[Column], treated: Bools, weights: Floats, balancing: Floats
) -> dict[str, list[float]]:
    """As `ControlSupport` holds it."""
    found: dict[str, list[float]] = {}
    for labels, values in balance_terms(columns, len(balancing)):
        sizes = [standardised_differences(values, treated, each, weights) for each in (weights, balancing)]
        found |= dict(zip(labels, np.transpose(sizes).tolist(), strict=True))
    return found


def step_of(weights: Floats) -> float:
    """How far a typical one of these weights' units moves the effect by a change of 1."""
    return float(np.sqrt(np.sum(weights**4) / np.sum(weights**2)))
