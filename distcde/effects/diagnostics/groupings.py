"""Groups of rows that confound the effect or share the treatment, and that no model knew as such."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from distcde.data.column import Column, Name
from distcde.data.sample import Sample
from distcde.data.scan import SHARED_LEVELS
from distcde.data.sweeps import Load, Sweep, follow, one
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.factors import Factors
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.numerics.level_tests import (
    confounding_by_levels,
    design_effect,
    level_effects,
    persistence,
)
from distcde.effects.numerics.separation import unexplained
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import Cost
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.ranks import value_codes
from distcde.kernels.row_design import effective_size

_FEWEST_GROUPS, _FEWEST_CODES, _MOST_SUSPECTS = 4, 11, 2000
# A test of confounding may raise a false alarm this often, and must find this many standard errors of bias.
_FALSE_ALARMS, _HARM = 0.005, 0.7
_SHARED_TREATMENT, _NOTABLE_DESIGN_EFFECT = 0.8, 1.5
# If one cut of a number leaves under this share of the treatment unexplained, it is a threshold and no code.
_THRESHOLD = 0.25
# Spells need this z, in the order of the rows or of one of this many leading columns, which may be a time.
_SPELLS, _MOST_CLOCKS = 3.3, 10


@dataclass(frozen=True, eq=False)
class _Residuals:
    """On the scored rows. `left` is `residual_rows`; `raw` is the same with no covariate."""

    rows: Ints | slice
    left: Floats
    raw: Floats
    weights: Floats
    clusters: Ints | None

    def test(self, values: Floats | Ints, kind: int) -> Floats:
        """By outcome: z and size of the confounding by these levels, or their design effect and number."""
        values = values[self.rows]
        codes, found = value_codes(values), np.zeros((4, len(self.left) - 1))
        count, factor = codes.max() + 1, kind == Kind.UNORDERED
        if (
            not _FEWEST_GROUPS
            <= count
            <= SHARED_LEVELS * (len(codes) - np.bincount(codes).max() + 1) + _FEWEST_CODES
        ):
            return found
        if level_effects(self.raw[0], codes)[1] >= _SHARED_TREATMENT:
            if factor or unexplained(1.0 * values, False, np.sign(self.raw[0])) > _THRESHOLD:
                found[2], found[3] = design_effect(self.weights * self.raw[0] * self.raw[1:], codes), count
        elif factor or (count >= _FEWEST_CODES and not np.any(values % 1)):
            found[:2] = confounding_by_levels(self.left[0], self.left[1:], self.weights, codes, self.clusters)
        return found


def _test_block(load: Load, kinds: Ints, residuals: _Residuals) -> Floats:
    return np.array([residuals.test(*each) for each in zip(load(), kinds, strict=True)])


class Groupings:
    def __init__(
        self,
        sample: Sample,
        data: CausalData,
        factors: Factors,
        residuals: Floats,
        raw: Floats,
        weights: Floats,
        errors: Floats,
    ) -> None:
        """`errors` are the standard errors of the chosen effect."""
        self._sample, self._subjects, self._factors, self._errors = sample, data, factors, errors
        rows = slice(None) if weights.all() else np.flatnonzero(weights > 0)
        clusters = None if data.clusters is None else data.clusters[rows]
        self._residuals = _Residuals(rows, residuals[:, rows], raw[:, rows], weights[rows], clusters)

    def check(
        self, runner: Runner, used: Sequence[Column], influence: Floats, inflation: float
    ) -> list[Diagnostic]:
        sample, data, factors = self._sample, self._subjects, self._factors
        settled = {each.name for each in factors.absorbed + factors.unseen}
        adjusted, diagnostics = settled | {each.name for each in used if each.kind == Kind.UNORDERED}, []
        for role, codes in (("cluster", data.clusters), ("strata", data.strata)):
            if (
                codes is not None
                and sample.roles[role]
                and (name := sample.roles[role][0].name) not in adjusted
            ):
                found = {name: self._residuals.test(codes, Kind.UNORDERED)}
                cause = f"is in `{role}`, which adjusts for nothing"
                diagnostics += self._confounding(
                    found, "unadjusted_factor", cause, "To adjust for it, add given=[{!r}]."
                )
        held = {
            each.name: each
            for each in (*sample.roles["given"], *used, *factors.others)
            if each.name not in settled
        }
        kinds, found = self._test_candidates(runner, {*held, *settled})
        for name, column in held.items():
            kinds[name], found[name] = column.kind, self._residuals.test(column.values, column.kind)
        aside = {
            name: each
            for name, each in found.items()
            if kinds[name] == Kind.UNORDERED and name not in adjusted
        }
        remedy = "To give it fixed effects, use the default method and learners, with given=[{!r}]."
        diagnostics = diagnostics or self._confounding(
            aside, "unadjusted_factor", "is not adjusted for", remedy
        )
        numbers = {name: each for name, each in found.items() if kinds[name] != Kind.UNORDERED}
        remedy = 'If it holds codes, say so with kinds={{{!r}: "unordered"}}.'
        diagnostics += self._confounding(
            numbers, "codes_as_numbers", "was read as a quantity, but acts like a factor", remedy
        )
        if data.clusters is None and not sample.roles["frequencies"]:
            diagnostics += (
                self._shared_treatment(found)
                or self._absorbed_clusters(influence, inflation, used)
                or self._runs()
            )
        return diagnostics

    def _test_candidates(self, runner: Runner, seen: set[Name]) -> tuple[dict[Name, int], dict[Name, Floats]]:
        """Those whose values may name groups: whole numbers, and factors that were set aside."""
        sample = self._sample
        usable = np.isin(np.arange(len(sample.names)), sample.usable)
        codes = sample.whole_numbers & usable & (sample.kinds == Kind.CONTINUOUS)
        aside = ~usable & (sample.kinds == Kind.UNORDERED) & (sample.distinct <= SHARED_LEVELS * sample.n)
        wanted = np.flatnonzero((codes | aside) & (sample.distinct >= _FEWEST_CODES))[:_MOST_SUSPECTS]
        suspects = np.array([at for at in wanted if sample.names[at] not in seen], dtype=np.int64)
        kinds = {sample.names[at]: sample.kinds[at] for at in suspects}
        if sample.tall:  # Groups span the tiles of rows, and a sample of rows would break up small ones.
            columns = (sample.columns(runner, [at])[0] for at in suspects)
            return kinds, {each.name: self._residuals.test(each.values, each.kind) for each in columns}
        cost = Cost(1e-7 * sample.n * len(suspects), 24 * sample.working_rows, 100 * sample.n)
        answers = follow(
            runner, one(Sweep("odd-columns", sample, suspects, _test_block, cost, (copy, self._residuals)))
        )
        found = {
            sample.names[at]: each
            for block, (tests,) in answers
            for at, each in zip(block, tests, strict=True)
        }
        return kinds, found

    def _confounding(self, found: dict[Name, Floats], kind: str, cause: str, remedy: str) -> list[Diagnostic]:
        """Of the worst column only, since those that describe the same groups would each say the same."""
        tested = {name: each for name, each in found.items() if each[0].any()}
        if not tested or self._subjects.known_propensity is not None:
            return []
        z, bias = np.array(list(tested.values()))[:, :2].swapaxes(0, 1)
        z = z * (z > -ndtri(_FALSE_ALARMS / 2 / len(tested))) * (np.abs(bias) > _HARM * self._errors)
        column, outcome = np.unravel_index(z.argmax(), z.shape)
        name, shift = list(tested)[column], bias[column, outcome]
        message = (
            f"Column {name!r} {cause}. Its levels confound the effect on "
            f"{self._subjects.outcomes[outcome].name!r}, which would be about {abs(shift):.2g} "
            f"{'lower' if shift > 0 else 'higher'} within them. {remedy.format(name)}"
        )
        return [Diagnostic(kind, message)] if z.any() else []

    def _shared_treatment(self, found: dict[Name, Floats]) -> list[Diagnostic]:
        clustering = {name: each for name, each in found.items() if each[2].max() > _NOTABLE_DESIGN_EFFECT}
        if not clustering:
            return []
        # A column that describes the groups has no more values than the one that names them.
        name = max(clustering, key=lambda name: clustering[name][3, 0])
        message = (
            f"Rows that share a value of {name!r} nearly always share the treatment, and their outcomes are "
            "alike too. As independent rows they give an interval at least "
            f"{np.sqrt(clustering[name][2].max()):.1f} times too short. If whole groups were treated "
            f"together, say so with cluster={name!r}."
        )
        return [Diagnostic("undeclared_clusters", message)]

    def _absorbed_clusters(
        self, influence: Floats, inflation: float, used: Sequence[Column]
    ) -> list[Diagnostic]:
        """Effects may vary between levels harmlessly, unless the treatment runs in spells within them."""
        rows, left = self._residuals.rows, self._residuals.left[0]
        times = [
            np.arange(self._sample.n, dtype=np.float64)[rows],
            *(each.values[rows] for each in (*self._sample.roles["given"], *used)[:_MOST_CLOCKS]),
        ]
        for column, codes in zip(self._factors.absorbed, self._factors.codes, strict=True):
            ratio = _clear_design_effect(influence, codes, inflation)
            if ratio and any(persistence(left, codes[rows], time) > _SPELLS for time in times):
                message = (
                    f"Within the levels of {column.name!r} the treatment comes in spells, and the effect "
                    "differs between them more than independent rows explain. If their rows are dependent, "
                    f"as in a panel, the interval is about {np.sqrt(ratio):.1f} times too short: add "
                    f"cluster={column.name!r}."
                )
                return [Diagnostic("undeclared_clusters", message)]
        return []

    def _runs(self) -> list[Diagnostic]:
        """Clusters that no column names can still show in the order of the rows."""
        residuals, treated = self._residuals, self._residuals.raw[0] > 0
        runs = np.r_[0, np.cumsum(treated[1:] != treated[:-1])]
        by_chance = 2 * len(runs) * treated.mean() * (1 - treated.mean())
        if self._factors.absorbed or not _FEWEST_GROUPS <= runs[-1] < by_chance / 3:
            return []
        ratio = _clear_design_effect(residuals.weights * residuals.raw[0] * residuals.left[1:], runs, 1.0)
        message = (
            f"The treatment comes in {runs[-1] + 1:,} runs of neighbouring rows, whose outcomes are alike "
            "too. If whole groups were treated together, the interval is too short: name their column as "
            "`cluster`, even if it is no covariate."
        )
        return [] if ratio is None else [Diagnostic("undeclared_clusters", message)]


def _clear_design_effect(influence: Floats, codes: Ints, allowed: float) -> float | None:
    ratio = float(design_effect(influence, codes).max()) / allowed
    levels = effective_size(np.bincount(codes, np.abs(influence).sum(axis=0) > 0))
    return ratio if ratio > max(_NOTABLE_DESIGN_EFFECT, 1 + 4 * np.sqrt(2 / max(levels, 1))) else None
