"""Cross-validation of many bandwidth vectors, in tasks of some vectors and one tile of anchors."""

from collections.abc import Callable
from math import ceil

import numpy as np

from distcde.data.sweeps import Jobs, Steps, follow
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import SECONDS_PER_WEIGHT, spans, task_count
from distcde.kernels.anchors import Anchors
from distcde.kernels.bandwidths import BandwidthRule
from distcde.kernels.kinds import Floats
from distcde.kernels.leave_one_out import cv_losses, left_out_densities, left_out_masses
from distcde.kernels.limits import WORKING_VALUES
from distcde.kernels.simd import LANES
from distcde.kernels.training import Training


class Criterion:
    """Leave-one-out scores on one training set. A bandwidth vector starts with the response's.

    A procedure uses `request_values` and `request_losses`. The other methods wait for the workers.
    """

    def __init__(self, runner: Runner, training: Training, kernel: str, robust: bool) -> None:
        self.training = training
        self.kernel = kernel
        self.rule = BandwidthRule.of(training, kernel, robust)
        self._runner = runner
        self._shared = runner.share(training)

    def request_values(self, stage: str, candidates: Floats, anchors: Anchors) -> Steps[Floats]:
        """Î₁ − 2Î₂ for each candidate: the mean over anchors i of ∫f̂₋ᵢ(y | xᵢ)² dy − 2·f̂₋ᵢ(yᵢ | xᵢ)."""
        return self._request(stage, cv_losses, candidates, anchors, anchors.mean)

    def request_losses(self, stage: str, candidates: Floats, anchors: Anchors) -> Steps[Floats]:
        """Each anchor's term of Î₁ − 2Î₂, as (candidates, anchors)."""
        return self._request(stage, cv_losses, candidates, anchors)

    def values(self, stage: str, candidates: Floats, anchors: Anchors) -> Floats:
        return follow(self._runner, self.request_values(stage, candidates, anchors))

    def losses(self, stage: str, candidates: Floats, anchors: Anchors) -> Floats:
        return follow(self._runner, self.request_losses(stage, candidates, anchors))

    def densities(self, stage: str, candidates: Floats, anchors: Anchors) -> Floats:
        """Each anchor's density or probability f̂₋ᵢ(yᵢ | xᵢ), as (candidates, anchors)."""
        return follow(self._runner, self._request(stage, left_out_densities, candidates, anchors))

    def masses(self, stage: str, candidates: Floats, anchors: Anchors) -> Floats:
        """How many other rows' worth of weight each anchor's window holds, as (candidates, anchors)."""
        return follow(self._runner, self._request(stage, left_out_masses, candidates, anchors))

    def _request(
        self,
        stage: str,
        function: Callable[..., Floats],
        candidates: Floats,
        anchors: Anchors,
        summary: Callable[[Floats], Floats] = np.asarray,
    ) -> Steps[Floats]:
        """The `summary` of each candidate's terms.

        The client takes it, from a bounded batch of terms at a time, so that how the work was cut into tasks
        cannot change a single bit.
        """
        summaries = []
        for span in spans(len(candidates), ceil(len(candidates) * len(anchors) / WORKING_VALUES)):
            batch = candidates[span]
            weights = len(batch) * len(anchors) * len(self.training.y)
            tasks = task_count(self._runner, weights * SECONDS_PER_WEIGHT)
            groups = spans(len(batch), tasks)
            tiles = spans(len(anchors), ceil(tasks / len(groups)), LANES)
            jobs = [
                (self._shared, batch[group], self.kernel, anchors.rows[tile])
                for group in groups
                for tile in tiles
            ]
            results = iter((yield Jobs(stage, function, jobs)))
            terms = np.block([[next(results) for _ in tiles] for _ in groups])
            summaries.append(summary(terms))
        return np.concatenate(summaries)
