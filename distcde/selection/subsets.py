"""Modified CV: the criterion at rule-of-thumb bandwidths, for subsets of the regressors (section 2.3)."""

from collections.abc import Callable, Iterable, Sequence
from itertools import combinations
from math import ceil, floor, sqrt

import numpy as np

from distcde.data.sweeps import Steps
from distcde.kernels.anchors import Anchors
from distcde.kernels.bandwidths import PAPER_CONSTANT
from distcde.kernels.kinds import Bools, Floats
from distcde.kernels.limits import ROUNDING
from distcde.selection.criterion import Criterion
from distcde.selection.racing import DOUBT_IN_STD_ERRORS, ROUNDS

Subset = frozenset[int]
# A subset, and a whole or half index into the grid of constants.
Trial = tuple[Subset, float]

# This many regressors in doubt have 256 subsets. Past that, the search is greedy.
MAX_EXHAUSTIVE = 8
# The grid of c in h = c·sd·n^(−1/(2r+d)), in ratios of about 4/3. The paper does not give c.
_CONSTANTS = (0.05, 0.07, 0.1, 0.14, 0.19, 0.26, 0.35, 0.46, 0.61, 0.8, 1.06, 1.4, 1.85, 2.45, 3.25, 4.3)
# Each subset takes the best c from 1.06 to 2.45. The search goes beyond those when an edge wins.
_USUAL_INDICES = range(_CONSTANTS.index(PAPER_CONSTANT), _CONSTANTS.index(2.45) + 1)


def _constant(index: float) -> float:
    """A half index stands for the geometric mean of its neighbours."""
    below, above = _CONSTANTS[floor(index)], _CONSTANTS[ceil(index)]
    return below if below == above else sqrt(below * above)


class SubsetSearch:
    """Remembers each subset's scores, so that a pool can grow without any being evaluated twice.

    `criterion` may be replaced by one with further regressors at the end. The `interpolated` best subsets
    are also tried halfway between the constants of the grid.

    Attributes
    ----------
    undecided : regressors that were left out because sampled anchors could not show that they help
    """

    def __init__(
        self,
        criterion: Criterion,
        draw_anchors: Callable[[int | None], Anchors],
        anchor_count: int | None,
        interpolated: int,
    ) -> None:
        self.criterion = criterion
        self.undecided: Subset = frozenset()
        self._draw_anchors = draw_anchors
        self._anchor_count = anchor_count
        self._anchors = draw_anchors(anchor_count)
        self._interpolated = interpolated
        self._scores: dict[Subset, dict[float, float]] = {}

    @property
    def tried(self) -> list[Subset]:
        return list(self._scores)

    def cv(self, subset: Subset) -> float:
        return min(self._scores[subset].values())

    def members(self, subset: Subset) -> Bools:
        regressors = len(self.criterion.training.regressors.kinds)
        return np.array([each in subset for each in range(regressors)], dtype=bool)

    def constant(self, subset: Subset) -> float:
        return _constant(self._best_index(subset))

    def bandwidths(self, subset: Subset) -> Floats:
        return self.criterion.rule(self.members(subset), self.constant(subset))

    def best(self, fixed: Subset, free: Sequence[int]) -> Steps[Subset]:
        """The subset that holds all of `fixed` and has the lowest CV."""
        if len(free) <= MAX_EXHAUSTIVE:
            extras = (extra for size in range(len(free) + 1) for extra in combinations(free, size))
            yield from self._evaluate(fixed.union(extra) for extra in extras)
        else:
            yield from self._evaluate([fixed])
            current = None
            while current != self._leader():
                current = self._leader()
                yield from self._evaluate(current ^ {regressor} for regressor in free)
        if self._anchors.exact or not free:
            return self._leader()
        return (yield from self._race())

    def _best_index(self, subset: Subset) -> float:
        """Of constants that tie, as when no bandwidth depends on c, the one nearest to 1.06."""
        scores = self._scores[subset]
        return min(scores, key=lambda index: (scores[index], abs(index - _USUAL_INDICES[0])))

    def _leader(self) -> Subset:
        """The smallest of the subsets that have the lowest CV, to rounding error."""
        lowest = min(map(self.cv, self._scores))
        tied = [subset for subset in self._scores if self.cv(subset) <= lowest + ROUNDING * abs(lowest)]
        return min(tied, key=len)

    def _evaluate(self, subsets: Iterable[Subset]) -> Steps[None]:
        """Find each new subset's best c by walking downhill, since CV has one valley in c."""
        fresh = [subset for subset in subsets if subset not in self._scores]
        trials: list[Trial] = [(subset, index) for subset in fresh for index in _USUAL_INDICES[:2]]
        while trials:
            rule = self.criterion.rule
            candidates = np.array([rule(self.members(subset), _constant(index)) for subset, index in trials])
            values = yield from self.criterion.request_values("refine", candidates, self._anchors)
            for (subset, index), value in zip(trials, values, strict=True):
                self._scores.setdefault(subset, {})[index] = float(value)
            trials = self._downhill(1, _USUAL_INDICES) or self._beyond_the_edge() or self._midpoints()

    def _downhill(self, direction: int, allowed: range) -> list[Trial]:
        """The next c of each subset whose CV still falls in this direction."""
        following = [(subset, self._best_index(subset) + direction) for subset in self._scores]
        return self._untried((subset, index) for subset, index in following if index in allowed)

    def _beyond_the_edge(self) -> list[Trial]:
        """The next c outwards, if the leader's best is at or past an end of the usual ones."""
        leading = self._best_index(self._leader())
        if leading >= _USUAL_INDICES[-1]:
            return self._downhill(1, range(len(_CONSTANTS)))
        if leading <= _USUAL_INDICES[0]:
            return self._downhill(-1, range(len(_CONSTANTS)))
        return []

    def _midpoints(self) -> list[Trial]:
        """On the coarse grid alone, a subset can win only because its best c falls nearer to a grid point."""
        trials: list[Trial] = []
        for subset in sorted(self._scores, key=self.cv)[: self._interpolated]:
            best = self._best_index(subset)
            if best == int(best):
                trials += [
                    (subset, half) for half in (best - 0.5, best + 0.5) if 0 < half < len(_CONSTANTS) - 1
                ]
        return self._untried(trials)

    def _untried(self, trials: Iterable[Trial]) -> list[Trial]:
        return [(subset, index) for subset, index in trials if index not in self._scores[subset]]

    def _race(self) -> Steps[Subset]:
        """The smallest subset whose CV is not clearly above the lowest, by their paired standard error."""
        # The smallest contender runs in every round beside the leaders, so it has a place of its own.
        places = ROUNDS[0][1] + 1
        contenders = sorted(self._scores, key=self.cv)[:places]
        for factor, most in ROUNDS:
            smallest = min(contenders, key=len)
            contenders = list(dict.fromkeys([*contenders[:most], smallest]))
            anchors = self._draw_anchors(self._anchor_count and factor * self._anchor_count)
            candidates = np.array([self.bandwidths(subset) for subset in contenders])
            losses = yield from self.criterion.request_losses("refine", candidates, anchors)
            differences = losses - losses[anchors.mean(losses).argmin()]
            excess = anchors.mean(differences)
            in_doubt = excess <= DOUBT_IN_STD_ERRORS * np.sqrt(anchors.variance(differences))
            contenders = [contenders[place] for place in np.argsort(excess) if in_doubt[place]]
            # Rivals that only add regressors to the best would lose a tie anyway.
            if all(subset >= contenders[0] for subset in contenders):
                break
        chosen = min(contenders, key=len)
        self.undecided = contenders[0] - chosen
        return chosen
