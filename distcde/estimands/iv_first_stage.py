"""From the instruments to the residuals of their terms: as given, and any bends and products that matter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, islice

import numpy as np
from scipy.special import ndtri

from distcde.api.effect_call import EffectCall
from distcde.data.column import Column, reading_order
from distcde.data.names import listing
from distcde.data.roles import as_numbers
from distcde.data.sweeps import Steps
from distcde.effects.causal_data import DOSE_HALVES, CausalData
from distcde.effects.crossfit.cross_fit import CrossFit
from distcde.effects.crossfit.nuisance_models import NuisanceModel, usual_models
from distcde.effects.debias import regressors
from distcde.effects.diagnostics.diagnostic import FALSE_ALARMS, NOTABLE_SHARE, Diagnostic
from distcde.effects.diagnostics.leakage import check_copies
from distcde.effects.diagnostics.odd_columns import check_codes
from distcde.effects.numerics.instruments import Moments, ReducedForm, orthonormal, whitening
from distcde.effects.numerics.nuisances import Nuisances, centred, partially_linear
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.study import Study
from distcde.effects.target_coding import amount, zero_one
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Kind, stacked
from distcde.kernels.level_means import within
from distcde.kernels.limits import FEW, MOST_VALUES, ROUNDING
from distcde.kernels.ranks import mid_ranks

# The first stage solves a system of this size for each group and repeat.
_MOST_TERMS = 2000
# Beside an instrument's square, so many cosines of its rank can show a step or a wave.
_COSINES = 6
# Learnt terms reweigh rows whose effects differ, so they must pay for that by a fifth off the standard error.
_LEAST_GAIN = 1 / 0.8**2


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
    given = _given_terms(call.sample.roles["instruments"])
    own_models = len(given) <= FEW or not call.design.debias
    data = yield from call.read(_raw_index(call, given, treatment), DOSE_HALVES, role="instrument")
    fit = yield from _cross_fit(
        call, data, _models(call, data, treatment, given if own_models else []), len(given)
    )
    diagnostics = check_copies(fit.used, data) + check_copies(fit.used, _as_treatment(data, treatment))
    diagnostics += check_codes([each.take(data.weights > 0) for each in (treatment, *given)])

    values, predicted = stacked([each.values for each in given]), fit.predictions.values
    y = np.vstack([data.y, treatment.values])
    means = np.concatenate([predicted["outcome"][:, :, 0], predicted["uptake"][:, :, 0]], axis=1)
    if own_models:
        residuals = values - predicted["treatment"][:, :, 0]
    else:
        fitted = zip(predicted["treatment"][:, :, 0], means, fit.plan.weights, strict=True)
        residuals = np.array([_partialled(values, fit, np.vstack(own), w) for *own, w in fitted])
    scales = values.std(axis=1)
    terms = FirstStageTerms(
        [str(each.name) for each in given], scales, residuals / scales[:, None], len(given)
    )
    diagnostics += _check_left(fit, given, terms)
    if call.design.debias and own_models:
        terms = yield from _with_learnt_terms(fit, given, terms, treatment.values - means[0, -1])

    parts = [
        _along_index(fit, *each, y, values / scales[:, None])
        for each in zip(terms.residuals, means, fit.plan.weights, strict=True)
    ]
    study = yield from Study.of(fit, "slope", [each[0] for each in parts])
    repeats = [
        _reduced_form(fit, after, own, *before[1:], y)
        for after, own, before in zip(study.debiased.repeats, terms.residuals, parts, strict=True)
    ]
    return FirstStage(study, terms, repeats, diagnostics + (yield from study.diagnose()))


def _given_terms(instruments: Sequence[Column]) -> list[Column]:
    """Numbers as they are, and for a factor an indicator of each level but its first."""
    n, distinct = len(instruments[0].values), [np.unique(each.values) for each in instruments]
    if constant := [each.name for each, own in zip(instruments, distinct, strict=True) if len(own) < 2]:
        raise InputError(f"The `instruments` {listing(constant)} never vary, and so move nothing. Drop them.")
    count = sum(
        len(own) - 1 if each.kind == Kind.UNORDERED else 1
        for each, own in zip(instruments, distinct, strict=True)
    )
    if count > (most := min(_MOST_TERMS, n // 2, MOST_VALUES // n)):
        raise InputError(
            f"The `instruments` make {count:,} terms, and the limit for {n:,} rows is {most:,}. Merge rare "
            "levels, or give one score of them: from other data, or each row's mean treatment among the "
            "other rows of its level."
        )
    terms = []
    for column, levels in zip(instruments, distinct, strict=True):
        if column.kind == Kind.UNORDERED:
            levels = levels[reading_order(column.encoding, levels)][1:]
            labelled = zip(levels, column.labels(levels).tolist(), strict=True)
            terms += [zero_one(f"{column.name} = {label}", column.values == at) for at, label in labelled]
        else:
            numbers = as_numbers(column)
            numbers = column.values if np.isnan(numbers).any() else numbers
            binary = np.isin(numbers, (0, 1)).all()
            terms.append(zero_one(column.name, numbers == 1) if binary else amount(column.name, numbers))
    return terms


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
) -> Steps[CrossFit]:
    """Where the instruments tell the clusters apart, folds of clusters would make the models' noise one."""
    if not (data.by_cluster and terms > len(np.unique(np.asarray(data.clusters))) / 2):
        return (yield from call.cross_fit(data, models))
    data = replace(data, by_cluster=False)
    fit = yield from call.cross_fit(replace(data, clusters=None), models)
    return replace(fit, plan=replace(fit.plan, data=data))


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


def _check_left(fit: CrossFit, given: Sequence[Column], terms: FirstStageTerms) -> list[Diagnostic]:
    """What a model leaves of a function of the covariates is that model's error, and is no instrument."""
    weights = fit.plan.weights[0]
    shares = np.average(_free(terms.residuals[0], fit, weights) ** 2, axis=1, weights=weights)
    names = [each.name for each, share in zip(given, shares, strict=True) if share < NOTABLE_SHARE]
    if shares.max() < ROUNDING:
        raise InputError(
            f"The covariates give away the `instruments` {listing(names)} in every row, so nothing is left "
            "to move the treatment. Leave out of `given` and the candidates whatever they are made from."
        )
    if not names or len(given) > FEW:
        return []
    message = (
        f"The covariates predict the `instruments` {listing(names)} almost exactly. If those are functions "
        f"of {listing(fit.in_propensity)}, what is left is the models' error, and the slope means nothing. "
        "Leave out with `exclude` any column that is only another form of an instrument."
    )
    return [Diagnostic("near_copy", message)]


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
    if after < max(_LEAST_GAIN * before, before + ndtri(FALSE_ALARMS) ** 2):
        return terms
    return FirstStageTerms([*terms.labels, *labels], np.r_[terms.scales, scales], residuals, terms.given)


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
