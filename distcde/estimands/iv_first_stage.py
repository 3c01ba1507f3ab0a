"""From the instruments to the residuals of their terms: as given, and any bends and products that matter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, islice

import numpy as np
from scipy.special import ndtri

from distcde.api.effect_call import EffectCall
from distcde.data.column import Column
from distcde.data.names import listing
from distcde.data.sweeps import Steps
from distcde.data.thinning import thinned
from distcde.effects.causal_data import DOSE_HALVES, CausalData
from distcde.effects.crossfit.cross_fit import CrossFit
from distcde.effects.crossfit.factors import find_factors
from distcde.effects.crossfit.nuisance_models import NuisanceModel, usual_models
from distcde.effects.debias import regressors
from distcde.effects.diagnostics.diagnostic import FALSE_ALARMS, NOTABLE_SHARE, Diagnostic, notes
from distcde.effects.diagnostics.leakage import check_copies
from distcde.effects.diagnostics.odd_columns import check_codes
from distcde.effects.linear_terms import count_linear_terms, linear_terms
from distcde.effects.numerics.instruments import Moments, ReducedForm, orthonormal, whitening
from distcde.effects.numerics.nuisances import Nuisances, centred, partially_linear
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.study import Study
from distcde.effects.target_coding import amount
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Kind, stacked
from distcde.kernels.level_means import within
from distcde.kernels.limits import FEW, MOST_VALUES, ROUNDING
from distcde.kernels.ranks import mid_ranks
from distcde.selection.diagnostics import CHECKED_ROWS

# The first stage solves a system of this size for each group and repeat.
_MOST_TERMS = 2000
# Beside an instrument's square, so many cosines of its rank can show a step or a wave.
_COSINES = 6
# Learnt terms reweigh rows whose effects differ, and so change the question. They are used only where the
# given terms are weak, with a concentration parameter under this,
_WEAK = 20.0
# or where those hold less than this share of the first stage.
_SMALL_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class FirstStageTerms:
    """`residuals` are (repeats, terms, n), in units of `scales`. The first `given` terms are the user's."""

    labels: list[str]
    scales: Floats
    residuals: Floats
    given: int


@dataclass(frozen=True, eq=False)
class FirstStage:
    study: Study
    terms: FirstStageTerms
    repeats: list[ReducedForm]
    diagnostics: list[Diagnostic]


def first_stage(call: EffectCall, treatment: Column) -> Steps[FirstStage]:
    """Cross-fit and debias the outcomes and the treatment, along the index of instruments that moves it."""
    given, debias = _given_terms(call.sample.roles["instruments"]), call.design.debias
    own_models = len(given) <= FEW or not debias
    data = yield from call.read(_raw_index(call, given, treatment), DOSE_HALVES, role="instrument")
    models = _models(call, data, treatment, given if own_models else [])
    fit, predicted = yield from _cross_fit(call, data, models, len(given))
    diagnostics = check_copies(fit.used, data) + check_copies(fit.used, _as_treatment(data, treatment))
    diagnostics += check_codes([each.take(data.weights > 0) for each in (treatment, *given)])

    values, y = stacked([each.values for each in given]), np.vstack([data.y, treatment.values])
    means = np.concatenate([predicted["outcome"], predicted["uptake"]], axis=1)
    residuals = values - predicted["treatment"]
    if not own_models:
        fitted = zip(predicted["treatment"], means, fit.plan.weights, strict=True)
        residuals = np.array([_partialled(values, fit, np.vstack(own), w) for *own, w in fitted])
    left = treatment.values - means[0, -1]
    determined = _check_determined(fit, treatment, left, "treatment")
    for column, own in zip(given if own_models else (), residuals[0], strict=False):
        determined += _check_determined(fit, column, own, "instrument")
    scales = values.std(axis=1)
    if not len(whitening(_free(residuals[0], fit, fit.plan.weights[0]) / scales[:, None], data.weights)):
        if not (determined and debias):
            raise InputError(_determined_message(fit, data.treatment, "instrument"))
        # The checks must run, since they may find clusters that the models have learnt by heart.
        residuals = np.broadcast_to(centred(values, data.weights), residuals.shape)
    labels = [str(each.name) for each in given]
    terms = FirstStageTerms(labels, scales, residuals / scales[:, None], len(given))
    if debias and own_models and not determined:
        terms = yield from _with_learnt_terms(fit, given, terms, left)

    parts = [
        _along_index(fit, *each, y, values / scales[:, None])
        for each in zip(terms.residuals, means, fit.plan.weights, strict=True)
    ]
    study = yield from Study.of(fit, "slope", [each[0] for each in parts])
    repeats = [
        _reduced_form(fit, after, own, *before[1:], y)
        for after, own, before in zip(study.debiased.repeats, terms.residuals, parts, strict=True)
    ]
    diagnostics += determined + _note_learnt_terms(terms) + (yield from study.diagnose())
    return FirstStage(study, terms, repeats, diagnostics)


def _given_terms(instruments: Sequence[Column]) -> list[Column]:
    if constant := [each.name for each in instruments if not np.ptp(each.values)]:
        raise InputError(f"The `instruments` {listing(constant)} never vary, and so move nothing. Drop them.")
    n, count = len(instruments[0].values), count_linear_terms(instruments)
    if count > (most := min(_MOST_TERMS, n // 2, MOST_VALUES // n)):
        raise InputError(
            f"The `instruments` make {count:,} terms, and the limit for {n:,} rows is {most:,}. Merge rare "
            "levels, or give one score of them: from other data, or each row's mean treatment among the "
            "other rows of its level."
        )
    return list(linear_terms(instruments))


def _raw_index(call: EffectCall, terms: Sequence[Column], treatment: Column) -> Column:
    """What stands for the instruments in the folds, the checks and the reader's selection."""
    name = ", ".join(str(each.name) for each in call.sample.roles["instruments"])
    if len(terms) == 1:
        return amount(name, terms[0].values)
    ones = np.ones(call.sample.n)
    basis = orthonormal(centred(stacked([each.values for each in terms]), ones), ones)
    # Rows with the same instruments must tie, whatever the rounding.
    index = (basis @ treatment.values) @ basis
    return amount(name, (index / max(index.std(), 1e-300)).round(8))


def _models(
    call: EffectCall, data: CausalData, treatment: Column, terms: Sequence[Column]
) -> dict[str, NuisanceModel]:
    of_instruments, outcome = usual_models(data, call.design).values()
    of_instruments = replace(of_instruments, targets=tuple(terms) or of_instruments.targets)
    sources = outcome.selected_for
    if sources is not None and "outcome" in sources:
        sources = (*sources, "uptake")
    outcome = replace(outcome, arms=None, selected_for=sources)
    uptake = replace(outcome, targets=(treatment,), by_outcome=False)
    for model in (of_instruments, uptake):
        if model.learner.needs_binary and not all(map(data.binary, model.targets)):
            learns = "the treatment" if model is uptake else "the instruments"
            raise InputError(f"`{model.option}` is a classifier, but it learns {learns}. Give a regressor.")
    return {"treatment": of_instruments, "outcome": outcome, "uptake": uptake}


def _cross_fit(
    call: EffectCall, data: CausalData, models: dict[str, NuisanceModel], terms: int
) -> Steps[tuple[CrossFit, dict[str, Floats]]]:
    """With each model's predictions, as (repeats, targets, n)."""
    for_models = data
    if data.by_cluster and terms > len(np.unique(np.asarray(data.clusters))) / 2:
        # Where the instruments tell the clusters apart, folds of clusters would make the models' noise one.
        data = replace(data, by_cluster=False)
        for_models = replace(data, clusters=None)
    # The models do not see the factors that get fixed effects, which to them would be so much noise.
    codes, effects = (yield from find_factors(call.sample, for_models, call.design)).codes, {}
    for name, model in models.items():
        if codes and not model.learner.needs_binary:
            values = stacked([each.values for each in model.targets])
            inside = within(values, data.weights, codes)
            targets = tuple(amount(each.name, own) for each, own in zip(model.targets, inside, strict=True))
            models[name], effects[name] = replace(model, targets=targets), values - inside
    fit = yield from call.cross_fit(for_models, models)
    predicted = {
        name: each[:, :, 0] + effects.get(name, 0.0) for name, each in fit.predictions.values.items()
    }
    return replace(fit, plan=replace(fit.plan, data=data)), predicted


def _as_treatment(data: CausalData, treatment: Column) -> CausalData:
    return replace(data, treatment=amount(treatment.name, treatment.values), outcomes=[], role="treatment")


def _partialled(values: Floats, fit: CrossFit, means: Floats, weights: Floats) -> Floats:
    """Many terms share one regression, on the columns in use and the `means` that were learnt from them."""
    columns = np.vstack([regressors(fit.used, len(weights)), np.nan_to_num(means)])
    columns = _free(orthonormal(centred(columns, weights), weights), fit, weights) * weights.sum() ** 0.5
    basis = whitening(columns, weights) @ columns
    values = _free(values, fit, weights)
    return values - (values * weights) @ basis.T @ basis


def _free(values: Floats, fit: CrossFit, weights: Floats) -> Floats:
    """Of their mean, and of any fixed effects."""
    return within(centred(values, weights), weights, fit.factors.codes)


def _check_determined(fit: CrossFit, column: Column, left: Floats, role: str) -> list[Diagnostic]:
    """What a model leaves of a function of the covariates is that model's error, and identifies nothing.

    Covariates may well explain most of a column. It is determined if a line leaves nothing of it, or if the
    model leaves next to nothing of what a line does.
    """
    weights = fit.plan.weights[0]
    linear = _partialled(column.values[None], fit, np.empty((0, len(weights))), weights)[0] ** 2 @ weights
    learnt = _free(left[None], fit, weights)[0] ** 2 @ weights
    determined = linear < ROUNDING * column.values.var() * weights.sum() or learnt < NOTABLE_SHARE * linear
    if role == "instrument" and fit.data.binary(column) and not fit.factors.absorbed:
        rarer = np.bincount(column.values[weights > 0] == 1, minlength=2).min()
        determined |= rarer >= FEW and np.sum(np.abs(left[weights > 0]) > 0.5) < NOTABLE_SHARE * rarer
    message = _determined_message(fit, column, role) if determined else ""
    return [Diagnostic("determined_treatment", message, refuses=True)] if message else []


def _determined_message(fit: CrossFit, column: Column, role: str) -> str:
    """It names two columns, if they and their product are enough."""
    rows, culprits = thinned(len(column.values), CHECKED_ROWS, 0)[0], [*fit.factors.absorbed, *fit.used]
    target, least = _standard(column.values[rows]), NOTABLE_SHARE
    for pair in combinations(fit.used[: 2 * FEW], 2):
        first, second = (_standard(each.values[rows]) for each in pair)
        terms = np.c_[np.ones(len(rows)), first, second, first * second]
        if (share := np.var(target - terms @ np.linalg.lstsq(terms, target)[0])) < least:
            culprits, least = list(pair), float(share)
    return (
        f"Together, {listing([each.name for each in culprits])} give away the {role} {column.name!r}, so "
        "nothing is left of it once they are adjusted for in every form. If it is set for whole groups, name "
        "them as `cluster`. If it is made from those columns, leave out one of them; or, to assume that they "
        'act only linearly, give select="none" and a linear regression as both models.'
    )


Candidate = tuple[str, Floats, bool]
"""A term's label, its values, and whether the covariates may still predict it."""


def _candidates(fit: CrossFit, given: Sequence[Column], residuals: Floats) -> Iterator[Candidate]:
    """A residual times a covariate is a residual already."""
    for column in (each for each in given if each.kind == Kind.CONTINUOUS):
        yield f"{column.name} squared", _standard(column.values) ** 2, True
        ranks = mid_ranks(column.values[None])[0]
        for order in range(1, _COSINES + 1):
            yield f"{column.name}, cosine {order}", np.cos(np.pi * order * ranks), True
    for first, second in combinations(given, 2):
        yield f"{first.name} × {second.name}", _standard(first.values) * _standard(second.values), True
    for covariate in [each for each in fit.used if each.kind != Kind.UNORDERED][: 2 * FEW]:
        for column, own in zip(given, residuals, strict=True):
            yield f"{column.name} × {covariate.name}", own * _standard(covariate.values), False


def _standard(values: Floats) -> Floats:
    return (values - values.mean()) / max(float(values.std()), 1e-300)


def _forward_steps(fit: CrossFit, given: Sequence[Column], residuals: Floats, left: Floats) -> list[int]:
    """The places of the candidates that clearly predict what is `left` of the treatment, one at a time."""
    weights, sampling = fit.plan.weights[0], Sampling(fit.units)
    residuals, left = _free(residuals, fit, weights), _free(left[None], fit, weights)[0]
    basis, chosen = whitening(residuals, weights) @ residuals, list[int]()
    while len(chosen) < FEW:
        left = left - (basis @ (weights * left)) @ basis
        tested = []
        for _, values, _ in _candidates(fit, given, residuals):
            own = _beside(basis, _free(values[None], fit, weights)[0], weights)
            parts = sampling.totals((own * weights * left)[None])[0]
            tested.append([abs(parts.sum()), np.linalg.norm(parts)])
        gains, errors = np.reshape(tested, (-1, 2)).T
        if not (clear := gains > -ndtri(FALSE_ALARMS / 2 / max(len(gains), 1)) * errors).any():
            break
        chosen.append(int(np.argmax(gains * clear)))
        _, values, _ = next(islice(_candidates(fit, given, residuals), chosen[-1], None))
        basis = np.vstack([basis, _beside(basis, _free(values[None], fit, weights)[0], weights)])
    return chosen


def _beside(basis: Floats, values: Floats, weights: Floats) -> Floats:
    """What the values add to an orthonormal basis, as one more member of it; zeros if nothing."""
    left = values - (basis @ (weights * values)) @ basis
    size = left**2 @ weights
    return left / np.sqrt(size) if size > ROUNDING * weights.sum() else 0 * left


def _with_learnt_terms(
    fit: CrossFit, given: Sequence[Column], terms: FirstStageTerms, left: Floats
) -> Steps[FirstStageTerms]:
    if not (chosen := _forward_steps(fit, given, terms.residuals[0], left)):
        return terms
    by_repeat = [
        [each for at, each in enumerate(_candidates(fit, given, own)) if at in chosen]
        for own in np.nan_to_num(terms.residuals)
    ]
    labels, first, predictable = zip(*by_repeat[0], strict=True)
    added = np.array([[values for _, values, _ in own] for own in by_repeat])
    if places := np.flatnonzero(predictable).tolist():
        means = yield from fit.fit_more("uptake", [(0, amount(labels[at], first[at])) for at in places])
        added[:, places] -= means[:, :, 0]
    scales = np.std(first, axis=1)
    residuals = np.concatenate([terms.residuals, added / scales[:, None]], axis=1)

    def strength(own: Floats) -> float:
        """The first stage's F, less the one that noise gives, for all the terms together."""
        weights, sampling = fit.plan.weights[0], Sampling(fit.units)
        moments = Moments(_free(own, fit, weights), _free(left[None], fit, weights), weights, sampling)
        return len(moments.basis) * (moments.f_statistic(sampling) - 1)

    # A bend that only the covariates' part of an instrument made significant is weak by now.
    before, after = strength(terms.residuals[0]), strength(residuals[0])
    if after < before + ndtri(FALSE_ALARMS) ** 2 or before > max(_WEAK, _SMALL_SHARE * after):
        return terms
    return FirstStageTerms([*terms.labels, *labels], np.r_[terms.scales, scales], residuals, terms.given)


def _note_learnt_terms(terms: FirstStageTerms) -> list[Diagnostic]:
    message = (
        f"In a straight line, the instruments show little of how they move the treatment, so "
        f"{listing(terms.labels[terms.given :])} joined them. If effects differ, the slope is that of the "
        "rows which these terms move. debias=False keeps to the instruments as given."
    )
    return notes([message] if len(terms.labels) > terms.given else [])


def _along_index(
    fit: CrossFit, residuals: Floats, means: Floats, weights: Floats, y: Floats, given: Floats
) -> tuple[Nuisances, Floats, Floats]:
    """The nuisances to debias; the coefficients of the index on the terms; and the least-squares slopes.

    Each outcome loses its slope on the treatment. A bias that the two share then cannot hide in their noise.
    """
    left = _free(y - means, fit, weights)
    moments = Moments(_free(residuals, fit, weights), left, weights, Sampling())
    coefficients = moments.first_stage @ moments.turn
    coefficients /= max(float(np.linalg.norm(coefficients)), 1e-300)
    slopes = np.zeros(len(y))
    if fit.design.debias:
        slopes[:-1] = left[:-1] @ (weights * left[-1]) / max(float(left[-1] ** 2 @ weights), 1e-300)
    y, means = (each - np.outer(slopes, each[-1]) for each in (y, means))
    index = coefficients[: len(given)] @ (given - given.mean(axis=1, keepdims=True))
    index = index + np.nan_to_num(coefficients[len(given) :] @ residuals[len(given) :])
    mean_index = index - coefficients @ residuals
    return partially_linear(index[None], y, mean_index[None], means, weights), coefficients, slopes


def _reduced_form(
    fit: CrossFit, debiased: Nuisances, residuals: Floats, coefficients: Floats, slopes: Floats, y: Floats
) -> ReducedForm:
    """The outcomes get their slopes back, and each term its share of what was done to the index."""
    weights = debiased.weights
    if fit.design.debias:
        residuals = _free(residuals, fit, weights)
        before = coefficients @ residuals
        after = np.where(weights > 0, debiased.treatment[0] - debiased.propensity[0], 0.0)
        shares = residuals @ (weights * before) / max(float(before**2 @ weights), 1e-300)
        residuals = residuals + np.outer(shares, after - before)
    means = debiased.means + slopes[:, None, None] * debiased.means[-1]
    return ReducedForm(
        debiased.treatment,
        debiased.propensity,
        y,
        means,
        weights,
        continuous=True,
        clusters=fit.data.clusters,
        instruments=residuals,
    )
