"""The result of a selection procedure."""

from dataclasses import dataclass, field

import numpy as np

from distcde.data.column import Column
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.selection.ranking import Ranking
from distcde.selection.refine import Refined


@dataclass(frozen=True)
class Selection:
    """The regressors of one response.

    Attributes
    ----------
    regressors : W, then the pool
    pool : the pool's positions among the sample's candidates
    reasons : why a candidate is in or out, by its position
    otherwise : why the candidates without a reason of their own are out
    dense : whether more covariates matter than a kernel estimate can use well
    alone : each candidate's marginal log p-value, given only W, if there was a test; rough above 0.05
    paired : whether all pairs of candidates were searched; None for a procedure that never does
    """

    regressors: list[Column]
    pool: Ints
    refined: Refined
    ordered_kernel: bool
    ranking: Ranking | None
    reasons: dict[int, str]
    otherwise: str
    warnings: list[str] = field(default_factory=list)
    dense: bool = False
    alone: Floats | None = None
    paired: bool | None = None

    @property
    def members(self) -> Bools:
        return self.refined.members

    @property
    def in_use(self) -> list[Column]:
        return [column for column, member in zip(self.regressors, self.members, strict=True) if member]

    @property
    def bandwidths(self) -> Floats:
        """The response's, then one for each regressor."""
        return self.refined.bandwidths

    @property
    def chosen(self) -> Ints:
        """The positions of the selected candidates."""
        given = len(self.regressors) - len(self.pool)
        return np.asarray(self.pool[self.members[given:]], dtype=np.int64)
