"""From the fits of two or three responses to their joint distribution: selection, a copula, and chains."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np
from scipy.special import logsumexp

from distcde.data.column import Column
from distcde.data.matrices import kinds_of, matrix
from distcde.data.missing import MIN_ROWS
from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.data.sweeps import follow
from distcde.data.thinning import thinned
from distcde.density.dependence_search import DependenceSelection, select_for_dependence
from distcde.density.families import Family, family_of
from distcde.density.final_estimate import DensityPlan, estimate_density
from distcde.density.forecast import DensityModel
from distcde.density.numerics.copula import ScoreCells, subsets
from distcde.density.numerics.copula_learning import CopulaRows, best_shares, fit_copula, latent_scores
from distcde.density.numerics.distribution import Distribution, Queries
from distcde.density.numerics.joint_distribution import (
    SINGLE_PRECISION,
    Inequality,
    JointDistribution,
    PlacedFit,
    Subset,
    inequalities_in,
    limits,
    margin_scores,
    truncated_logpdf,
    without,
)
from distcde.density.predict import require_room, row_seconds
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import spans, task_count
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import CLEAR_Z, FEW, LEAST_DRAWS, ROUNDING
from distcde.kernels.ranks import mid_ranks
from distcde.kernels.row_design import RowDesign
from distcde.kernels.simd import LANES
from distcde.selection.procedures import select
from distcde.selection.settings import Settings

# The copula and the shares learn from at most this many rows, which leaves a correlation an error of 0.01.
_MOST_ROWS = 10_000
# The test takes more. But a row's scores weigh it against every other, so it stops at this many pairs.
_MOST_PAIRS = 10**10


@dataclass(frozen=True, eq=False)
class ResponseFit:
    """An ordinary fit of one response, on the rows of `sample`."""

    sample: Sample
    plan: DensityPlan
    model: DensityModel

    @property
    def family(self) -> Family:
        return self.plan.family

    @property
    def regressors(self) -> list[Column]:
        return [*self.model.selection.in_use, *self.model.extra]

    def is_index(self, column: Column) -> bool:
        return self.model.index is not None and column.name in self.model.index.names

    def shared_regressors(self, rows: Ints) -> list[Column]:
        """On these rows, and with names that tell its indices from another response's."""
        own = f" of {self.family.response.name}"
        return [
            Column(
                replace(each.encoding, name=f"{each.name}{own}") if self.is_index(each) else each.encoding,
                each.values[rows],
            )
            for each in self.regressors
        ]


@dataclass(frozen=True, eq=False)
class JointEstimate:
    """A joint distribution, on the rows of `sample`, which have every response.

    Attributes
    ----------
    columns : those of the distribution's x
    conditionals : the fits behind the distribution's own
    log_scores : the held-out mean log density, if the responses were "independent", with the "copula" alone,
        and of the "joint" distribution
    rank_correlation : (d, d), of the responses' left-out ranks
    """

    distribution: JointDistribution
    sample: Sample
    columns: list[Column]
    selection: DependenceSelection
    conditionals: dict[tuple[Subset, int], ResponseFit]
    log_scores: dict[str, float]
    rank_correlation: Floats


def complete_rows(samples: Sequence[Sample]) -> Sample:
    """The rows that have every response, from a sample for each. They are in the coarsest units of any."""
    shared = samples[0].rows
    for sample in samples[1:]:
        shared = np.intersect1d(shared, sample.rows)
    parts = [sample.take(np.isin(sample.rows, shared)) for sample in samples]
    responses = [part.roles["response"][0] for part in parts]
    if parts[0].n < MIN_ROWS or any(np.ptp(each.values) == 0 for each in responses):
        raise InputError(
            f"Only {parts[0].n:,} rows have all of {listing([each.name for each in responses])}. Their "
            f"dependence needs at least {MIN_ROWS}, in which each varies. Fit them one at a time."
        )
    coarsest = min(parts, key=lambda part: part.design.effective_units(part.n))
    usable = np.array(
        sorted(set.intersection(*(set(part.usable.tolist()) for part in parts))), dtype=np.int64
    )
    return coarsest.recast(usable, response=responses)


def refuse_exact_ties(responses: Sequence[Column]) -> None:
    """Responses of which one follows from the others lie on a line or a plane, which has no density."""
    for some in subsets(len(responses)):
        columns = [responses[each] for each in some]
        values = np.array([each.values for each in columns])
        for rows in (values, mid_ranks(values)) if len(some) == 2 else (values,):
            if np.linalg.eigvalsh(np.corrcoef(rows))[0] < SINGLE_PRECISION**2:
                raise InputError(
                    f"{listing([each.name for each in columns])} are tied exactly, as shares that sum to one "
                    "are, so they have no joint density. Drop one from `response` and name it in `exclude`: "
                    "it follows from the rest."
                )


def _in_blocks(
    runner: Runner, function: Callable[..., Floats], model: Any, seconds: float, width: int, *arrays: Any
) -> list[Floats]:
    """`function(model, *arrays)` on blocks of rows, each of which takes `seconds` and `width` numbers."""
    rows = len(arrays[0])
    tasks = max(task_count(runner, rows * seconds), ceil(32 * rows * width / runner.memory))
    shared = runner.share(model)
    jobs = [
        (shared, *(None if each is None else each[span] for each in arrays))
        for span in spans(rows, tasks, LANES)
    ]
    return runner.map("predict", function, jobs, keep=False)


def joint_row_cost(model: JointDistribution, points: int, columns: int) -> tuple[float, int]:
    """About how long one core takes to answer a row at so many points, and the numbers that it holds."""
    seconds = sum(row_seconds(each.model, FEW * points) for each in model.margins)
    seconds += points * sum(row_seconds(each.model, FEW) for each in model.conditionals.values())
    return seconds, points * (columns + FEW * len(model.margins))


def ask_joint(runner: Runner, model: JointDistribution, method: str, x: Floats, points: Floats) -> Floats:
    """`logpdf` or `draw` at the rows `x`. `points` (rows, k, any) are values of y, or uniform draws."""
    rows, count, _ = points.shape
    if not rows * count:
        return np.empty((rows, count) if method == "logpdf" else (rows, count, len(model.margins)))
    require_room(rows, count * len(model.margins))
    cost = joint_row_cost(model, count, x.shape[1])
    return np.concatenate(_in_blocks(runner, getattr(JointDistribution, method), model, *cost, x, points))


def _left_out(
    runner: Runner, function: Callable[..., Floats], model: Distribution, rows: Queries, *arrays: Any
) -> list[Floats]:
    return _in_blocks(runner, function, model, row_seconds(model, 3), model.working_width, rows, *arrays)


def _places(columns: Sequence[Column], wanted: Sequence[Column]) -> Ints:
    names = [each.name for each in columns]
    return np.array([names.index(each.name) for each in wanted], dtype=np.int64)


def _by_name(*groups: Sequence[Column]) -> list[Column]:
    """The first column of each name."""
    found: dict[Any, Column] = {}
    for column in (column for group in groups for column in group):
        found.setdefault(column.name, column)
    return list(found.values())


def _binding_inequalities(
    runner: Runner, model: JointDistribution, x: Floats, kept: list[Inequality], seed: int
) -> tuple[Inequality, ...]:
    """Of those that all rows have `kept`, the ones that the copula would clearly have broken."""
    if not kept:
        return ()
    rng = np.random.default_rng([seed, 14])
    # A margin's wide component breaks anything now and then, which in a longer table would be enough.
    rows = rng.permutation(len(x))[: _MOST_ROWS // FEW]
    uniform = rng.uniform(ROUNDING, 1, (len(rows), _MOST_ROWS // len(rows), model.uniforms))
    draws = ask_joint(runner, model, "draw", x[rows], uniform)
    binding = [each for each in kept if np.mean(~each.holds(draws)) * len(rows) >= LEAST_DRAWS]
    # A chain's last response has room only if the others keep what follows from these.
    return tuple(each for each in kept if each in binding or each.follows_from(binding))


def _is_clear(gains: Floats, design: RowDesign, z: float) -> bool:
    """Whether the weighted mean of the rows' gains is over `z` standard errors."""
    weights = design.case_weights(len(gains))
    mean = np.average(gains, weights=weights)
    return bool(mean * len(gains) > z * np.linalg.norm(design.sums(weights * (gains - mean))))


@dataclass(frozen=True, eq=False)
class _Chains:
    """The fits of each response given the others, and their part in the joint distribution.

    `regressors` are what each response is given besides those, and `scored` the rows that decide the shares.
    """

    runner: Runner
    sample: Sample
    margins: Sequence[ResponseFit]
    regressors: Sequence[Sequence[Column]]
    settings: Settings
    inequalities: tuple[Inequality, ...]
    scored: Ints

    def _conditional(self, among: Subset, last: int) -> tuple[ResponseFit, Floats]:
        """With the left-out log density of each scored row. It selects for itself among the rest."""
        responses, margin = self.sample.roles["response"], self.margins[last]
        response = responses[last]
        given = [*(responses[each] for each in without(among, last)), *self.regressors[last]]
        names = {each.name for each in given}
        rest = np.array(
            [at for at in self.sample.usable if self.sample.names[at] not in names], dtype=np.int64
        )
        sample = self.sample.recast(rest, response=[response], given=given)
        steps = select(self.runner, sample, response, given, self.settings, rank=False)
        selection = follow(self.runner, steps)
        plan = replace(margin.plan, family=family_of(response, margin.family.support))
        estimate = estimate_density(self.runner, sample, selection, self.settings, plan, indexed=True)
        y = matrix(responses, sample.n)[self.scored]
        ends = limits(self.inequalities, among, last, y)
        rows = estimate.left_out[self.scored]
        logs = np.concatenate(
            _left_out(self.runner, truncated_logpdf, estimate.model, rows, y[:, last], ends)
        )
        # As for a forecast: a covariate picked among p flatters the score by log p, and a bandwidth by one.
        optimism = len(selection.chosen) * np.log(max(len(rest), 1)) + len(among)
        logs -= optimism / sample.design.effective_units(sample.n)
        return ResponseFit(sample, plan, DensityModel(selection, estimate)), logs

    def mix(
        self, held_out: dict[Subset, Floats], z: float
    ) -> dict[tuple[Subset, int], tuple[ResponseFit, float]]:
        """The links in use, with their shares. They improve the `held_out` log densities, in place.

        Chains cost the exact margins, so they must gain `z` standard errors, unless an inequality needs them.
        """
        design = self.sample.design.take(self.scored)
        weights = design.case_weights(len(self.scored))
        links: dict[tuple[Subset, int], tuple[ResponseFit, float]] = {}
        for among in subsets(len(self.margins)):
            limited = [each for each in self.inequalities if each.is_among(among)]
            fits, chains = zip(*(self._conditional(among, last) for last in among), strict=True)
            logs = [held_out[without(among, last)] + own for last, own in zip(among, chains, strict=True)]
            # The copula knows no inequality. Otherwise it keeps a share, since a chain may miss a rare level.
            table = np.column_stack(logs if limited else [*logs, held_out[among]])
            shares = best_shares(table, weights, 1.0 * (np.arange(table.shape[1]) == len(among)))
            mixed = logsumexp(table, axis=1, b=shares)
            if limited or _is_clear(mixed - held_out[among], design, z):
                held_out[among] = mixed
                own = zip(among, fits, shares.tolist(), strict=False)
                links |= {(among, last): (fit, share) for last, fit, share in own if share}
        everything = tuple(range(len(self.margins)))
        reached = {everything, *(without(among, last) for among, last in links if among == everything)}
        return {key: link for key, link in links.items() if key[0] in reached}


def estimate_joint(
    runner: Runner,
    margins: Sequence[ResponseFit],
    settings: Settings,
    amounts: Sequence[int],
    forecasts: bool,
) -> JointEstimate:
    """`JointDistribution` has the formula. Inequalities are looked for among the responses at `amounts`.

    If it `forecasts`, the copula also takes the margins' covariates, and a chain need not prove its gain.
    """
    sample, seed = complete_rows([each.sample for each in margins]), settings.seed
    responses, n = sample.roles["response"], sample.n
    shared = [np.flatnonzero(np.isin(each.sample.rows, sample.rows)) for each in margins]
    own = [fit.shared_regressors(rows) for fit, rows in zip(margins, shared, strict=True)]

    tested = thinned(n, max(_MOST_ROWS, _MOST_PAIRS // n), seed)[0]
    scores = []
    for fit, rows, response in zip(margins, shared, responses, strict=True):
        estimate, y = fit.model.estimate, response.values[tested, None]
        scores.append(
            np.hstack(_left_out(runner, margin_scores, estimate.model, estimate.left_out[rows[tested]], y))
        )
    alone, cdf, jump = np.concatenate(scores, axis=2)
    cells, weights = ScoreCells.of(cdf, jump), sample.design.take(tested).case_weights(len(tested))
    (latent,) = runner.map("dependence", latent_scores, [(cells, weights, seed)], keep=False)
    selection = follow(runner, select_for_dependence(sample.take(tested), latent.products))
    chosen = sample.columns(runner, list(selection.chosen)) if selection.chosen else []

    # A classifier may take a thousand columns more, which would swamp a kernel or a copula.
    few = [each[: len(fit.model.selection.in_use)] for fit, each in zip(margins, own, strict=True)]
    moving = _by_name(chosen, sample.roles["given"], *(few if forecasts else ()))
    columns = _by_name(*own, moving)
    some = thinned(len(tested), _MOST_ROWS, seed)[0]
    scored = tested[some]
    design = sample.design.take(scored)
    known = matrix(moving, n)[scored], kinds_of(moving), cells[some], latent.draw[some]
    (fitted,) = runner.map("copula", fit_copula, [(CopulaRows(*known, design, seed),)], keep=False)
    factors = [
        PlacedFit(fit.model.estimate.model, _places(columns, each))
        for fit, each in zip(margins, own, strict=True)
    ]
    model = JointDistribution(tuple(factors), fitted.copula, _places(columns, moving))

    held_out: dict[Subset, Floats] = {(each,): alone[some, each] for each in model.responses}
    held_out |= {among: alone[some][:, among].sum(axis=1) + ratio for among, ratio in fitted.held_out.items()}
    logs = {"independent": alone[some].sum(axis=1), "copula": held_out[model.responses]}
    kept = inequalities_in(matrix(responses, n), amounts)
    inequalities = _binding_inequalities(runner, model, matrix(columns, n), kept, seed)
    regressors = [_by_name(each, sample.roles["given"], chosen) for each in few]
    # A conditional has no rivals, so it is fitted in full at once.
    chains = _Chains(
        runner, sample, margins, regressors, replace(settings, forecast=False), inequalities, scored
    )
    links = chains.mix(held_out, 0.0 if forecasts else CLEAR_Z)
    logs["joint"] = held_out[model.responses]

    linked = [each for fit, _ in links.values() for each in fit.regressors if each not in responses]
    columns = _by_name(columns, linked)
    conditionals = {
        key: PlacedFit(fit.model.estimate.model, _places([*columns, *responses], fit.regressors))
        for key, (fit, _) in links.items()
    }
    shares = {key: share for key, (_, share) in links.items()}
    ranks = np.cov((cdf - jump / 2).T, aweights=weights)
    return JointEstimate(
        distribution=replace(model, conditionals=conditionals, shares=shares, inequalities=inequalities),
        sample=sample,
        columns=columns,
        selection=selection,
        conditionals={key: fit for key, (fit, _) in links.items()},
        log_scores={name: float(np.average(each, weights=design.weights)) for name, each in logs.items()},
        rank_correlation=ranks / np.sqrt(np.outer(np.diag(ranks), np.diag(ranks))),
    )
