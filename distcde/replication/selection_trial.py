"""One replication of the screening and refinement cells that share a sample."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from distcde.data.preparation import prepare
from distcde.data.sweeps import follow
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.leave_one_out import cv_losses
from distcde.kernels.training import Training
from distcde.replication.cells import TableCell, covariate_names, has_treatment
from distcde.selection.methods import PAPER
from distcde.selection.ranking import Ranking
from distcde.selection.rho_pool import select_by_rho
from distcde.selection.settings import PAPER_POOL, Settings

_REFERENCES = {"rho": None, "quantile-rho": (0.25, 0.5, 0.75)}
_REFINEMENTS = {"modified-cv": "subsets", "cv": "optimize"}


class _RememberingRunner(Runner):
    """Evaluates CV once for each subset and bandwidths, though the pools of several cells hold that subset.

    It serves one response, inside one task.
    """

    def __init__(self) -> None:
        super().__init__(progress=False)
        self._losses: dict[Any, Floats] = {}

    def map(
        self, stage: str, function: Callable[..., Any], jobs: Sequence[Sequence[Any]], *, keep: bool = True
    ) -> list[Any]:
        if function is not cv_losses:
            return super().map(stage, function, jobs, keep=keep)
        return [self._cv_losses(training.payload, *rest) for training, *rest in jobs]

    def _cv_losses(self, training: Training, candidates: Floats, kernel: str, rows: Ints) -> Floats:
        regressors = training.regressors
        columns = [column.tobytes() for column in regressors.x.T]
        anchors = rows.tobytes()
        found = []
        for bandwidths in candidates:
            used = np.flatnonzero(bandwidths[1:] < regressors.widest)
            key = (anchors, bandwidths[0], frozenset((columns[each], bandwidths[1 + each]) for each in used))
            if key not in self._losses:
                (self._losses[key],) = cv_losses(training, bandwidths[None], kernel, rows)
            found.append(self._losses[key])
        return np.array(found)


def select_covariates(frame: pd.DataFrame, cells: Sequence[TableCell]) -> list[list[str]]:
    """For each cell, the covariates that screening keeps, or that are left after its refinement."""
    with _RememberingRunner() as runner:
        roles = {"response": "d" if has_treatment(cells[0].design) else "y", "given": "w"}
        sample = prepare(runner, frame, roles=roles, covariates=covariate_names(max(c.p for c in cells)))
        (response,) = sample.roles["response"]
        given = sample.roles["given"]

        @cache
        def rank(name: str) -> Ranking:
            settings = Settings(method=PAPER, reference=_REFERENCES[name])
            return follow(runner, Ranking(sample, response, given, settings).measure())

        def kept(cell: TableCell) -> Ints:
            # A column's ρ̂ does not depend on the other candidates, so one pass serves every p.
            ranking = copy(rank(cell.ranking))
            ranking.rho = np.where(np.isin(sample.names, covariate_names(cell.p)), ranking.rho, np.nan)
            if cell.procedure == "screening":
                return ranking.order()[:PAPER_POOL]
            settings = Settings(method=PAPER, refine=_REFINEMENTS[cell.procedure])
            return follow(runner, select_by_rho(runner, sample, response, given, settings, ranking)).chosen

        return [[str(sample.names[position]) for position in kept(cell)] for cell in cells]
