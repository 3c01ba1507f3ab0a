"""Cross-validation of many bandwidth vectors, in tasks of some vectors and one tile of anchors."""

from collections.abc import Callable, Iterator
from math import ceil

import numpy as np

from distcde.engine.runner import Runner
from distcde.engine.task_sizes import spans, task_count
from distcde.kernels.anchors import Anchors
from distcde.kernels.bandwidths import BandwidthRule
from distcde.kernels.kinds import Floats
from distcde.kernels.leave_one_out import cv_losses, left_out_densities, left_out_masses
from distcde.kernels.simd import LANES
from distcde.kernels.training import Training

_SECONDS_PER_PAIR = 1.5e-9
# The client holds at most this many terms at a time. It sums them itself, so that how the work was cut
# cannot change a single bit.
_TERMS_PER_ROUND = 2**22


class Criterion:
    """Leave-one-out scores on one training set. A bandwidth vector starts with the response's."""

    def __init__(self, runner: Runner, training: Training, kernel: str, robust: bool) -> None:
        self.training, self.kernel = training, kernel
        self.rule = BandwidthRule.of(training, kernel, robust)
        self._runner, self._shared = runner, runner.share(training)

    def values(self, stage: str, candidates: Floats, anchors: Anchors) -> Floats:
        """Î₁ − 2Î₂ for each candidate."""
        rounds = self._rounds(stage, cv_losses, candidates, anchors)
        return np.concatenate([anchors.mean(losses) for losses in rounds])

    def losses(self, stage: str, candidates: Floats, anchors: Anchors) -> Floats:
        """Each anchor's term of Î₁ − 2Î₂, as (candidates, anchors)."""
        return np.concatenate(list(self._rounds(stage, cv_losses, candidates, anchors)))

    def densities(self, stage: str, candidates: Floats, anchors: Anchors) -> Floats:
        """Each anchor's density, or probability, when it is left out, as (candidates, anchors)."""
        return np.concatenate(list(self._rounds(stage, left_out_densities, candidates, anchors)))

    def masses(self, stage: str, candidates: Floats, anchors: Anchors) -> Floats:
        """How many other rows' worth of weight each anchor's window holds, as (candidates, anchors)."""
        return np.concatenate(list(self._rounds(stage, left_out_masses, candidates, anchors)))

    def _rounds(
        self, stage: str, function: Callable[..., Floats], candidates: Floats, anchors: Anchors
    ) -> Iterator[Floats]:
        for span in spans(len(candidates), ceil(len(candidates) * len(anchors) / _TERMS_PER_ROUND)):
            batch = candidates[span]
            pairs = len(batch) * len(anchors) * len(self.training.y)
            tasks = task_count(self._runner, pairs * _SECONDS_PER_PAIR)
            groups = spans(len(batch), tasks)
            tiles = spans(len(anchors), ceil(tasks / len(groups)), LANES)
            jobs = [
                (self._shared, batch[group], self.kernel, anchors.rows[tile])
                for group in groups
                for tile in tiles
            ]
            results = iter(self._runner.map(stage, function, jobs))
            yield np.block([[next(results) for _ in tiles] for _ in groups])
