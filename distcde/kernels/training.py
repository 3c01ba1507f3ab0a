"""Training rows for a kernel estimate, by whether the response is smoothed or counted."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from distcde.kernels.float32_path import float32_terms
from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.mixtures import Mixtures, ResponseKernel, batches, level_shares, run_bounds
from distcde.kernels.row_design import INDEPENDENT, RowDesign
from distcde.kernels.smoother import Regressors, Smoother


@dataclass(frozen=True)
class Training(ABC):
    """Rows in ascending order of the response, which puts each cell or level in one run.

    Attributes
    ----------
    places : where each of the caller's rows went
    """

    regressors: Regressors
    y: Floats
    places: Ints

    @classmethod
    def of(
        cls, x: Floats, kinds: Ints, y: Floats, ordered_kernel: bool = False, design: RowDesign = INDEPENDENT
    ) -> Self:
        order = np.argsort(y, kind="stable")
        places = np.empty(len(y), dtype=np.int32)
        places[order] = np.arange(len(y))
        return cls(Regressors.of(x[order], kinds, ordered_kernel, design.take(order)), y[order], places)

    @property
    def weights(self) -> Floats | None:
        return self.regressors.design.weights

    @property
    @abstractmethod
    def continuous(self) -> Bools:
        """Whether the response, and then each regressor, is smoothed with a bandwidth h."""

    def left_out_terms(self, bandwidths: Floats, kernel: str, rows: Ints, rough: bool = False) -> Floats:
        """∫f̂₋ᵢ² and f̂₋ᵢ(yᵢ) for each row, as (2, rows), at a cost of O(n) a row.

        `bandwidths` holds the response's, and then the regressors'. If `rough`, four digits will do.
        """
        smoother = Smoother(self.regressors, bandwidths[1:], kernel)
        response = self._kernel(bandwidths[0], kernel)
        own = self.places[rows].astype(np.int64)
        terms = np.full((2, len(own)), np.nan)
        if kernel == "gaussian" and smoother.plain:
            terms = float32_terms(smoother, self.y, response, own, rough)
        left = np.flatnonzero(np.isnan(terms[0]))
        for batch in batches(len(left), self._bytes_per_query(response)) if len(left) else ():
            terms[:, left[batch]] = self._exact_terms(smoother, response, own[left[batch]])
        return terms

    @abstractmethod
    def _kernel(self, bandwidth: float, kernel: str) -> Any: ...

    @abstractmethod
    def _bytes_per_query(self, response: Any) -> int: ...

    @abstractmethod
    def _exact_terms(self, smoother: Smoother, response: Any, own: Ints) -> tuple[Floats, Floats]: ...


class ContinuousTraining(Training):
    @property
    def continuous(self) -> Bools:
        return np.insert(self.regressors.continuous, 0, True)

    def _kernel(self, bandwidth: float, kernel: str) -> ResponseKernel:
        return ResponseKernel(self.y, bandwidth, kernel)

    def _bytes_per_query(self, response: ResponseKernel) -> int:
        return response.bytes_per_query

    def _exact_terms(self, smoother: Smoother, response: ResponseKernel, own: Ints) -> tuple[Floats, Floats]:
        return Mixtures.of(smoother, response, smoother.x[own], own).losses(own)


class DiscreteTraining(Training):
    """The response has no bandwidth. The integral is a sum, and the criterion is the Brier score less one."""

    @property
    def continuous(self) -> Bools:
        return np.insert(self.regressors.continuous, 0, False)

    @property
    def levels(self) -> Floats:
        return self.y[run_bounds(self.y)[:-1]]

    def _kernel(self, bandwidth: float, kernel: str) -> None:
        return None

    def _bytes_per_query(self, response: None) -> int:
        return 8 * len(self.levels)

    def _exact_terms(self, smoother: Smoother, response: None, own: Ints) -> tuple[Floats, Floats]:
        shares, _ = level_shares(smoother, self.y, smoother.x[own], own)
        return (shares**2).sum(axis=1), shares[np.arange(len(own)), np.searchsorted(self.levels, self.y[own])]


TRAINING: dict[Kind, type[Training]] = {
    Kind.CONTINUOUS: ContinuousTraining,
    Kind.ORDERED: DiscreteTraining,
    Kind.UNORDERED: DiscreteTraining,
}
