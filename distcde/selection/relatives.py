"""The correction for relatives: the response's residuals are made uncorrelated before they are tested.

The test takes a residual ε to have independent rows. Among relatives it has a covariance V that follows their
kinship, so the test gets V^(−½)·ε instead: ε less part of what the other columns predict of it. A candidate's
own chromosome is left out of the kinship, or it would predict its own effect away. What is left is
whitened again by the kinship of close relatives alone, which few columns show far more exactly.
"""

from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from distcde.data.sample import Sample
from distcde.data.sweeps import Steps
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import spans
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.limits import FEW, MOST_VALUES
from distcde.linear.kinship import Kinship
from distcde.linear.numerics.held_out_ridge import Operator
from distcde.linear.numerics.whitening import Spectra, gains, lanczos, whitening_filters
from distcde.selection.declared_rows import Declared, feature_residuals
from distcde.selection.numerics.basis import residuals
from distcde.selection.numerics.findings import Findings
from distcde.selection.numerics.kinship_signs import HARMLESS_INFLATION
from distcde.selection.numerics.response_side import Shifts
from distcde.selection.p_values import target_of
from distcde.selection.signs_of_relatives import chromosomes_of, evenly_spaced, linear_basis

# As in a human genome. Each group costs a few vectors in every pass, and its own set-up of the test.
_MOST_GROUPS = 24
# With so many columns for each row, chance adds a twentieth to the variance of the kinship's eigenvalues.
_COLUMNS_PER_ROW = 20
# Passes over the table. More of them move no p-value by as much as the noise of the fitted model does.
_STEPS = 10
# Random vectors for each group. They add half to the variance that the response itself gives its model.
_PROBES = 2


@dataclass(frozen=True, eq=False)
class Whitening:
    """For each group of candidates: their positions, and the shifts of the response that they are tested on.

    Attributes
    ----------
    attenuations : the share of a candidate's slope that the whitened response keeps, in each group
    facts : for the result's diagnostics
    """

    groups: list[Ints]
    shifts: list[Shifts]
    attenuations: Floats
    facts: dict[str, Any]

    def within(self, positions: Ints) -> list[tuple[Ints, Shifts | None]]:
        """These candidates by group, each group with its shifts."""
        groups = (np.intersect1d(each, positions) for each in self.groups)
        return [(own, shifts) for own, shifts in zip(groups, self.shifts, strict=True) if len(own)]

    def restore_slopes(self, found: Findings) -> None:
        for positions, attenuation in zip(self.groups, self.attenuations, strict=True):
            found.coefficient[positions] /= attenuation
            found.coefficient_std_error[positions] /= attenuation


def _groups(sample: Sample) -> tuple[Ints, Bools, bool]:
    """Each usable candidate's group; whether each group holds variants; and whether they are chromosomes."""
    chromosomes = chromosomes_of(sample)
    codes, count = pd.factorize(chromosomes)[0], len(chromosomes)
    sizes = np.bincount(codes)
    # Without a chromosome that has most of the columns, too little would be left to show kinship.
    by_chromosome = bool(2 * sizes.max() <= count)
    if not by_chromosome:
        codes = np.arange(count) * _MOST_GROUPS // count
    elif len(sizes) > _MOST_GROUPS:
        codes = ((np.cumsum(sizes) - sizes) * _MOST_GROUPS // count)[codes]
    codes = np.unique(codes, return_inverse=True)[1]
    return codes, 2 * np.bincount(codes, chromosomes != "") > np.bincount(codes), by_chromosome


def whiten(runner: Runner, rows: Declared, close: csr_array | None, seed: int) -> Steps[Whitening | None]:
    """None if rows that are alike in the columns are not alike in any feature of the response.

    `close` is the kinship of close relatives, if there are any.
    """
    sample, n = rows.sample, rows.sample.n
    features = yield from feature_residuals(target_of(rows.response, rows.given, sample.design))
    if not features or len(sample.usable) < 2:
        return None
    groups, of_variants, by_chromosome = _groups(sample)
    count = len(of_variants)
    used = evenly_spaced(np.arange(len(groups)), _COLUMNS_PER_ROW * n)
    used = np.union1d(used, np.unique(groups, return_index=True)[1])
    # Lanczos's vectors are kept, so a tall table's groups take turns.
    at_once = min(MOST_VALUES // (_STEPS * n) + 1, count * (len(features) + _PROBES + 1))
    kinship = Kinship(runner, sample.recast(sample.usable[used]), groups[used], at_once, seed)
    space = _Residuals(linear_basis(rows.given, n).astype(np.float32), np.random.default_rng([seed, 7]))

    vectors = space.of(np.array([*features.values()], np.float32))
    inflated = yield from _inflated(kinship, vectors, space)
    if not len(inflated):
        return None
    keys, vectors = tuple(list(features)[each] for each in inflated), vectors[inflated]
    mixtures = space.of((yield from kinship.mixtures()))

    per_group = len(keys) + _PROBES + 1
    by_all, by_close = [], []
    for wave in spans(count, ceil(count / max(at_once // per_group, 1))):
        own = np.arange(count)[wave]
        times = partial(kinship.times, left_out=np.repeat(own, per_group))
        by_all += yield from space.whitened(times, [vectors] * len(own), mixtures[wave])
        if close is not None:
            left = [fit.features for fit in by_all[wave]]
            by_close += yield from space.whitened(partial(_times_sparse, close), left, mixtures[wave])

    attenuations = np.ones(count)
    # Slopes are those of the last feature, or of a censored time's first.
    sloped = len(features) - 1 if rows.response.seen is None else 0
    if sloped in inflated:
        for fits in filter(None, (by_all, by_close)):
            attenuations *= _attenuations(fits, inflated.tolist().index(sloped), of_variants)
    facts = {
        "left_out": "chromosome" if by_chromosome else "block",
        "groups": count,
        "columns": len(used),
        "close_pairs": 0 if close is None else (close.nnz - n) // 2,
    }
    shifts = [Shifts(keys, fit.features - vectors) for fit in by_close or by_all]
    return Whitening([sample.usable[groups == each] for each in range(count)], shifts, attenuations, facts)


class _GroupFit(NamedTuple):
    """The whitened features; their models; and the eigenvalues and masses of the group's mixture."""

    features: Floats
    models: Floats
    mixture: Floats


@dataclass(frozen=True, eq=False)
class _Residuals:
    """The vectors that are free of W, which the orthonormal `basis` spans."""

    basis: Floats
    rng: np.random.Generator

    def of(self, vectors: Floats) -> Floats:
        return residuals(vectors, self.basis)

    def random(self, count: int) -> Floats:
        return self.of(self.rng.choice(np.array([-1, 1], np.float32), (count, self.basis.shape[1])))

    def whitened(self, times: Operator, features: list[Floats], mixtures: Floats) -> Steps[list[_GroupFit]]:
        """For each of some groups. `times` gets each one's features, probes and mixture, in that order."""

        def times_given(vectors: Floats) -> Steps[Floats]:
            return self.of((yield from times(vectors)))

        each_group = zip(features, mixtures, strict=True)
        starts = np.array([[*own, *self.random(_PROBES), mixture] for own, mixture in each_group])
        spectra = yield from lanczos(times_given, np.concatenate(starts), _STEPS)
        size = starts.shape[1]
        return [_fit_group(spectra, group * size, len(own)) for group, own in enumerate(features)]


def _inflated(kinship: Kinship, features: Floats, space: _Residuals) -> Steps[Ints]:
    """The features whose mean squared score, over all columns, is too far above that of noise."""
    vectors = np.vstack([features, space.random(FEW)])
    squares = (yield from kinship.squared_moments(vectors)) / np.maximum(np.sum(vectors**2, axis=1), 1e-30)
    return np.flatnonzero(squares[:-FEW] > HARMLESS_INFLATION * squares[-FEW:].mean())


def _times_sparse(kinship: csr_array, vectors: Floats) -> Steps[Floats]:
    yield from ()
    return (kinship @ vectors.T).T


def _fit_group(spectra: Spectra, start: int, features: int) -> _GroupFit:
    eigenvalues, loadings = spectra.eigenvalues, spectra.loadings
    last = start + features + _PROBES
    models = whitening_filters(eigenvalues[start:last], loadings[start:last], _PROBES)
    whitened = [spectra.filtered(at, gains(model, eigenvalues[at])) for at, model in enumerate(models, start)]
    return _GroupFit(np.array(whitened), np.array(models), np.array([eigenvalues[last], loadings[last] ** 2]))


def _attenuations(fits: list[_GroupFit], feature: int, of_variants: Bools) -> Floats:
    """xᵀV^(−½)x / xᵀx for each group's V, on average over the variants, or else over the other columns."""
    eigenvalues, masses = np.array([fit.mixture for fit in fits]).swapaxes(0, 1)
    alike = of_variants[:, None] == of_variants
    return np.array(
        [
            np.average(gains(fit.models[feature], eigenvalues[own]), weights=masses[own] + 1e-30)
            for fit, own in zip(fits, alike, strict=True)
        ]
    )
