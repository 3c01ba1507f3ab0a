"""Columns whose levels confound the effect or share the treatment, and that no model knew as groups."""

from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from distcde.data.column import Column, Name
from distcde.data.sample import Sample
from distcde.data.scan import SHARED_LEVELS
from distcde.data.sweeps import Columns, Load, Steps, Sweep
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.factors import Factors
from distcde.effects.diagnostics.diagnostic import FALSE_ALARMS, HARMFUL_BIAS, Amendment, Diagnostic
from distcde.effects.diagnostics.residual_rows import ResidualRows
from distcde.effects.numerics.level_tests import confounding_by_levels, level_effects
from distcde.effects.numerics.separation import unexplained
from distcde.engine.task_sizes import Cost
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.limits import FEW, LEAST_DRAWS
from distcde.kernels.ranks import value_codes
from distcde.selection.numerics.screened_rows import CHECKED_COLUMNS

# Each suspect is sorted and tested, which in a wider table would cost as much as a selection.
_MOST_SUSPECTS = 2000
# Where the levels hold this share of the treatment's variance, too little is left to compare within them.
_SHARED_TREATMENT = 0.8


@dataclass(frozen=True, eq=False)
class LevelTest:
    """What the levels of one column show.

    Attributes
    ----------
    confounding : by outcome, the z and the bias of `confounding_by_levels`, if that was tested
    """

    is_factor: bool
    levels: int
    shares_treatment: bool = False
    confounding: Floats | None = None


def _test_levels(values: Floats | Ints, kind: int, residuals: ResidualRows) -> LevelTest:
    values = residuals.of(values)
    codes, is_factor = value_codes(values), kind == Kind.UNORDERED
    levels = int(codes.max()) + 1
    rows_outside_commonest = len(codes) - np.bincount(codes).max()
    if levels > SHARED_LEVELS * rows_outside_commonest + FEW:
        return LevelTest(is_factor, levels)
    treatment = residuals.raw[0]
    if level_effects(treatment, codes)[1] >= _SHARED_TREATMENT:
        # If one cut of a number tells as much as its levels do, it is a threshold and no code.
        is_code = is_factor or 1 - unexplained(1.0 * values, False, np.sign(treatment)) < _SHARED_TREATMENT
        return LevelTest(is_factor, levels, shares_treatment=is_code and levels >= LEAST_DRAWS)
    if not is_factor and (levels <= FEW or np.any(values % 1)):
        return LevelTest(is_factor, levels)
    confounding = confounding_by_levels(
        residuals.treatment, residuals.outcomes, residuals.weights, codes, residuals.clusters
    )
    return LevelTest(is_factor, levels, confounding=confounding)


def _test_block(load: Load, kinds: Ints, residuals: ResidualRows) -> list[LevelTest]:
    return [_test_levels(values, kind, residuals) for values, kind in zip(load(), kinds, strict=True)]


def _suspects(sample: Sample, skipped: Collection[Name]) -> Ints:
    """The candidates whose values may name groups: whole numbers, and factors that were set aside."""
    usable = np.isin(np.arange(len(sample.names)), sample.usable)
    numbers = usable & sample.whole_numbers & (sample.kinds == Kind.CONTINUOUS)
    set_aside = ~usable & (sample.kinds == Kind.UNORDERED) & (sample.distinct <= SHARED_LEVELS * sample.n)
    positions = np.flatnonzero((numbers | set_aside) & (sample.distinct > FEW))[:_MOST_SUSPECTS]
    return np.array([at for at in positions if sample.names[at] not in skipped], dtype=np.int64)


def _test_candidates(
    sample: Sample, positions: Ints, residuals: ResidualRows
) -> Steps[dict[Name, LevelTest]]:
    tests = {}
    if sample.tall:  # Groups span the tiles of rows, and a sample of rows would break up small ones.
        for at in positions.tolist():
            (column,) = yield Columns(sample, [at])
            tests[column.name] = _test_levels(column.values, column.kind, residuals)
        return tests
    cost = Cost(1e-7 * sample.n * len(positions), 24 * sample.working_rows, 100 * sample.n)
    for block, (results,) in (
        yield Sweep("odd-columns", sample, positions, _test_block, cost, (copy, residuals))
    ):
        tests.update(zip([sample.names[at] for at in block], results, strict=True))
    return tests


@dataclass(frozen=True, eq=False)
class Groupings:
    """
    Attributes
    ----------
    tests : of every column that may name groups, and has no fixed effects
    held : those of them that are at hand
    adjusted : the factors that the models or the fixed effects take as such
    """

    sample: Sample
    residuals: ResidualRows
    tests: dict[Name, LevelTest]
    held: dict[Name, Column]
    adjusted: set[Name]

    def sharing_treatment(self) -> Steps[list[Column]]:
        """The columns whose levels nearly always share the treatment, with the most levels first."""
        names = [name for name, test in self.tests.items() if test.shares_treatment]
        names = sorted(names, key=lambda name: -self.tests[name].levels)[:CHECKED_COLUMNS]
        columns = dict(self.held)
        if unread := [self.sample.names.index(name) for name in names if name not in columns]:
            columns.update({each.name: each for each in (yield Columns(self.sample, unread))})
        return [columns[name] for name in names]

    def check_confounding(self, data: CausalData, errors: Floats) -> list[Diagnostic]:
        """`errors` are the standard errors of the chosen effect."""
        if data.known_propensity is not None:
            return []
        diagnostics = []
        for role, codes in (("cluster", data.clusters), ("strata", data.strata)):
            named = self.sample.roles[role]
            if codes is None or not named or named[0].name in self.adjusted:
                continue
            test = _test_levels(codes, Kind.UNORDERED, self.residuals)
            if worst := _worst_confounder({named[0].name: test}, data, errors):
                name, harm = worst
                finding = f"Column {name!r} is in `{role}`, which adjusts for nothing. {harm}"
                diagnostics.append(self._unadjusted(name, finding, test))

        factors = {
            name: test for name, test in self.tests.items() if test.is_factor and name not in self.adjusted
        }
        if not diagnostics and (worst := _worst_confounder(factors, data, errors)):
            name, harm = worst
            diagnostics.append(
                self._unadjusted(name, f"The models did not adjust for {name!r}. {harm}", factors[name])
            )

        numbers = {name: test for name, test in self.tests.items() if not test.is_factor}
        if worst := _worst_confounder(numbers, data, errors):
            name, harm = worst
            finding = f"Column {name!r} holds numbers, but acts like a factor. {harm}"
            message = f'{finding} If they are codes, say so with kinds={{{name!r}: "unordered"}}.'
            report = (
                f'{finding} So it was read as one. To keep a quantity, give kinds={{{name!r}: "continuous"}}.'
            )
            amendment = None if name in self.sample.declared else Amendment("kinds", name, report)
            diagnostics.append(
                self._within_levels(Diagnostic("codes_as_numbers", message, amendment), numbers[name])
            )
        return diagnostics

    def _unadjusted(self, name: Name, finding: str, test: LevelTest) -> Diagnostic:
        message = f"{finding} To give it fixed effects, add given=[{name!r}] with debias=True."
        if name in [each.name for each in self.sample.roles["given"]]:
            return Diagnostic("unadjusted_factor", message)
        report = f"{finding} So it was added to `given`, as a factor."
        amendment = Amendment("given", name, report)
        return self._within_levels(Diagnostic("unadjusted_factor", message, amendment), test)

    def _within_levels(self, diagnostic: Diagnostic, test: LevelTest) -> Diagnostic:
        """Feedback between a level's rows biases fixed effects by about one over their number."""
        if self.residuals.count >= LEAST_DRAWS * test.levels:
            return diagnostic
        doubt = (
            "But with so few rows to a level, the same shows if one row's outcome affects another's "
            "treatment. Then fixed effects are biased, and this estimate is not. Only you can know which."
        )
        return Diagnostic(diagnostic.kind, f"{diagnostic.message} {doubt}")


def find_groupings(
    sample: Sample, factors: Factors, used: Sequence[Column], residuals: ResidualRows
) -> Steps[Groupings]:
    settled = {each.name for each in factors.absorbed + factors.unseen}
    at_hand = (*sample.roles["given"], *used, *factors.others)
    held = {each.name: each for each in at_hand if each.name not in settled}
    tests = yield from _test_candidates(sample, _suspects(sample, {*held, *settled}), residuals)
    tests.update({name: _test_levels(each.values, each.kind, residuals) for name, each in held.items()})
    adjusted = settled | {each.name for each in used if each.kind == Kind.UNORDERED}
    return Groupings(sample, residuals, tests, held, adjusted)


def _worst_confounder(
    tests: dict[Name, LevelTest], data: CausalData, errors: Floats
) -> tuple[Name, str] | None:
    """Its name, and a sentence on the harm. Columns that describe the same groups would each say the same."""
    tested = {name: test.confounding for name, test in tests.items() if test.confounding is not None}
    tested = {name: each for name, each in tested.items() if each.any()}
    if not tested:
        return None
    z, bias = np.array(list(tested.values())).swapaxes(0, 1)
    harmful = (z > -ndtri(FALSE_ALARMS / 2 / len(tested))) & (np.abs(bias) > HARMFUL_BIAS * errors)
    if not harmful.any():
        return None
    column, outcome = np.unravel_index(np.where(harmful, z, 0).argmax(), z.shape)
    shift = bias[column, outcome]
    harm = (
        f"Its levels confound the effect on {data.outcomes[outcome].name!r}, which would be about "
        f"{abs(shift):.2g} {'lower' if shift > 0 else 'higher'} within them."
    )
    return list(tested)[column], harm
