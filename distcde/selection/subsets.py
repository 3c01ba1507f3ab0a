"""Modified CV: the criterion at rule-of-thumb bandwidths, for subsets of the regressors (section 2.3)."""

from collections.abc import Callable, Iterable, Sequence
from itertools import combinations
from math import ceil, floor, sqrt

import numpy as np

from distcde.kernels.anchors import Anchors
from distcde.kernels.kinds import Bools, Floats
from distcde.selection.criterion import Criterion

Subset = frozenset[int]

# Past this many regressors in doubt, the search is greedy.
MAX_EXHAUSTIVE = 8
# The constants c of h = c·sd·n^(−1/(2r+d)). Each subset takes the best of four, and the search goes
# beyond those when an edge wins.
_CONSTANTS = (0.05, 0.07, 0.1, 0.14, 0.19, 0.26, 0.35, 0.46, 0.61, 0.8, 1.06, 1.4, 1.85, 2.45, 3.25, 4.3)
_USUAL_STEPS = range(10, 14)
# With sampled anchors, this many contenders are compared again on this many times the anchors.
_RUN_OFFS = ((1, 16), (4, 6), (16, 3))
_DOUBT_IN_STD_ERRORS = 2.5
_ROUNDING = 1e-10


def _constant(step: float) -> float:
    return _CONSTANTS[int(step)] if step % 1 == 0 else sqrt(_CONSTANTS[floor(step)] * _CONSTANTS[ceil(step)])


class SubsetSearch:
    """Remembers each subset's scores, so that a pool can grow without any being evaluated twice.

    `criterion` may be replaced by one with further regressors at the end. The `polished` best subsets
    are also tried halfway between the constants of the grid.

    Attributes
    ----------
    undecided : regressors that were left out because sampled anchors could not show that they help
    """

    def __init__(
        self, criterion: Criterion, draw: Callable[[int | None], Anchors], count: int | None, polished: int
    ) -> None:
        self.criterion, self._draw, self._count = criterion, draw, count
        self.anchors, self._polished = draw(count), polished
        self._scores: dict[Subset, dict[float, float]] = {}
        self.undecided: Subset = frozenset()

    @property
    def tried(self) -> list[Subset]:
        return list(self._scores)

    def cv(self, subset: Subset) -> float:
        return min(self._scores[subset].values())

    def members(self, subset: Subset) -> Bools:
        return np.array(
            [each in subset for each in range(len(self.criterion.training.regressors.kinds))], dtype=bool
        )

    def constant(self, subset: Subset) -> float:
        return _constant(self._best_step(subset))

    def bandwidths(self, subset: Subset) -> Floats:
        return self.criterion.rule(self.members(subset), self.constant(subset))

    def best(self, fixed: Subset, free: Sequence[int]) -> Subset:
        """The subset that holds all of `fixed` and has the lowest CV."""
        if len(free) <= MAX_EXHAUSTIVE:
            sizes = range(len(free) + 1)
            self._evaluate(fixed.union(extra) for size in sizes for extra in combinations(free, size))
        else:
            self._evaluate([fixed])
            current = None
            while current != self._leader():
                current = self._leader()
                self._evaluate(current ^ {regressor} for regressor in free)
        return self._leader() if self.anchors.exact or not free else self._run_off()

    def _best_step(self, subset: Subset) -> float:
        """Of steps that tie, as when no bandwidth depends on c, the one nearest to the first."""
        scores = self._scores[subset]
        return min(scores, key=lambda step: (scores[step], abs(step - _USUAL_STEPS[0])))

    def _leader(self) -> Subset:
        lowest = min(map(self.cv, self._scores))
        level = [subset for subset in self._scores if self.cv(subset) <= lowest + _ROUNDING * abs(lowest)]
        return min(level, key=len)

    def _evaluate(self, subsets: Iterable[Subset]) -> None:
        fresh = [subset for subset in subsets if subset not in self._scores]
        wanted: list[tuple[Subset, float]] = [(subset, step) for subset in fresh for step in _USUAL_STEPS[:2]]
        while wanted:
            rule = self.criterion.rule
            candidates = np.array([rule(self.members(subset), _constant(step)) for subset, step in wanted])
            values = self.criterion.values("refine", candidates, self.anchors)
            for (subset, step), value in zip(wanted, values, strict=True):
                self._scores.setdefault(subset, {})[step] = float(value)
            wanted = self._downhill(1, _USUAL_STEPS) or self._beyond_the_edge() or self._half_steps()

    def _half_steps(self) -> list[tuple[Subset, float]]:
        """On the coarse grid alone, a subset can win only because its best c falls nearer to a grid point."""
        leaders = sorted(self._scores, key=self.cv)[: self._polished]
        halves = [(subset, self._best_step(subset) + half) for subset in leaders for half in (-0.5, 0.5)]
        return [
            (subset, step)
            for subset, step in halves
            if step % 1 and 0 < step < len(_CONSTANTS) - 1 and step not in self._scores[subset]
        ]

    def _downhill(self, direction: int, steps: range) -> list[tuple[Subset, float]]:
        """The next c of each subset whose CV still falls in this direction. CV has one valley in c."""
        following = [(subset, self._best_step(subset) + direction) for subset in self._scores]
        return [
            (subset, step) for subset, step in following if step in steps and step not in self._scores[subset]
        ]

    def _beyond_the_edge(self) -> list[tuple[Subset, float]]:
        leading = self._best_step(self._leader())
        direction = (leading >= _USUAL_STEPS[-1]) - (leading <= _USUAL_STEPS[0])
        return self._downhill(direction, range(len(_CONSTANTS)))

    def _run_off(self) -> Subset:
        """The smallest subset that is not clearly worse than the best, on more anchors while one exists."""
        contenders = sorted(self._scores, key=self.cv)
        for factor, most in _RUN_OFFS:
            smallest = min(contenders[: _RUN_OFFS[0][1]], key=len)
            contenders = list(dict.fromkeys([*contenders[: most - 1], smallest]))
            anchors = self._draw(self._count and factor * self._count)
            losses = self.criterion.losses("refine", np.array([*map(self.bandwidths, contenders)]), anchors)
            excess = losses - losses[anchors.mean(losses).argmin()]
            gaps, errors = anchors.mean(excess), np.sqrt(anchors.variance(excess))
            close = [
                place for place in np.argsort(gaps) if gaps[place] <= _DOUBT_IN_STD_ERRORS * errors[place]
            ]
            contenders = [contenders[place] for place in close]
            # Rivals that only add regressors to the best would lose a tie anyway.
            if all(subset >= contenders[0] for subset in contenders):
                break
        chosen = min(contenders, key=len)
        self.undecided = contenders[0] - chosen
        return chosen
