"""Designs 1 to 6 of Mei, Ouyang and Yang, section 4."""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, ndtr, ndtri
from scipy.stats import norm

from distcde.kernels.kinds import Floats
from distcde.option_checks import whole_number

_CORRELATION = 0.25
_TERTILE = float(ndtri(2 / 3))


def _slopes(w: Floats) -> Floats:
    """The coefficients of xc1, xc2 and xd1, as (3, n)."""
    return np.array([0.4 * w + 0.5, np.sin(2 * np.pi * w) + 0.5, 0.5 * w + 0.7])


def _quadratic_terms(xc1: Floats, xc3: Floats, xd1: Floats) -> Floats:
    linear = [xc1, xc3, xd1]
    return np.array([*linear, *(a * b for a, b in combinations_with_replacement(linear, 2))])


def _factor_groups(design: int, p: int) -> Floats:
    """Which common factor each latent column loads on, as (2, p + 1) of 0 and 1. W comes last."""
    relevant = np.isin(np.arange(p + 1), [0, 1, p // 2])
    nothing = np.zeros(p + 1, dtype=bool)
    groups = [[nothing, nothing], [relevant, ~relevant], [~nothing, nothing]][(design - 1) % 3]
    return np.array(groups, dtype=np.float64)


def _discrete_moments(mean: Floats, deviation: float) -> tuple[Floats, Floats]:
    """The first two moments of a three-level column whose latent normal has this mean and deviation."""
    above, below = ndtr((mean - _TERTILE) / deviation), ndtr((-_TERTILE - mean) / deviation)
    return above - below, above + below


@cache
def _index_moments(design: int) -> tuple[float, float]:
    """The population mean and standard deviation of the index, by quadrature over W and a common factor."""
    nodes, weights = hermegauss(120)
    factor, own = (grid.ravel() for grid in np.meshgrid(nodes, nodes))
    mass = np.outer(weights, weights).ravel() / weights.sum() ** 2
    loading = 0.0 if design == 4 else np.sqrt(_CORRELATION)
    deviation = float(np.sqrt(1 - loading**2))
    slopes = _slopes(loading * factor + deviation * own if design == 6 else own)
    centre = loading * factor
    first, second = _discrete_moments(centre, deviation)
    mean = (slopes[0] + slopes[1]) * centre + slopes[2] * first
    variance = (slopes[0] ** 2 + slopes[1] ** 2) * deviation**2 + slopes[2] ** 2 * (second - first**2)
    overall = mass @ mean
    return float(overall), float(np.sqrt(mass @ (variance + mean**2) - overall**2))


def _true_ate(design: int, effect: Floats) -> float:
    """E[W·φ]'U. The quadratic terms are even and W is odd, so only covariances with W are left."""
    with_discrete = 2 * norm.pdf(_TERTILE)
    covariances = {4: [0, 0, 0], 5: [0, 1, 0], 6: [1, 1, with_discrete]}[design]
    return float(_CORRELATION * effect[:3] @ covariances)


def simulate(design: int, n: int, p: int, seed: int = 0) -> pd.DataFrame:
    """Draw one sample from a design of the paper.

    Parameters
    ----------
    design : int
        1 to 3 have a continuous response `y`; 4 to 6 have a binary treatment `d` and an outcome `y`.
        Covariates are independent in 1 and 4, correlated in two groups in 2 and 5, and all correlated
        in 3 and 6.
    n : int
        Rows.
    p : int
        Candidate covariates, from 6 up: `xc1`, `xc2`, ... are normal and `xd1`, `xd2`, ... have the
        levels -1, 0 and 1. `w` is always conditioned on.
    seed : int

    Returns
    -------
    pandas.DataFrame
        `attrs` holds the truth: `relevant` lists the covariates that `y` (or `d`, in 4 to 6) depends on
        directly. Designs 4 to 6 add `outcome_relevant` and the population `ate`. Their outcome
        coefficients are drawn anew for each seed, with 0.7 read as a variance.

    Examples
    --------
    >>> data = simulate(1, n=100, p=6)
    >>> list(data.columns), data.attrs["relevant"]
    (['y', 'w', 'xc1', 'xc2', 'xc3', 'xd1', 'xd2', 'xd3'], ['xc1', 'xc2', 'xd1'])
    """
    design = whole_number("design", design, 1, 6)
    n = whole_number("n", n, 1)
    p = whole_number("p", p, 6)
    seed = whole_number("seed", seed, 0)
    generator = np.random.default_rng([design, seed])
    baseline = generator.normal(0.3, np.sqrt(0.7), 9)
    effect = generator.uniform(0.1, 0.22, 9)
    groups = _factor_groups(design, p)
    half = p // 2
    latent = generator.standard_normal((p + 1, n)) * np.sqrt(1 - _CORRELATION * groups.sum(axis=0))[:, None]
    latent += np.sqrt(_CORRELATION) * groups.T @ generator.standard_normal((2, n))
    w = latent[p]
    continuous = latent[:half]
    discrete = (latent[half:p] > _TERTILE).astype(np.float64) - (latent[half:p] <= -_TERTILE)
    index = (_slopes(w) * [continuous[0], continuous[1], discrete[0]]).sum(axis=0)
    noise = generator.standard_normal(n)
    roles = {"y": index + noise}
    truth = {"design": design, "given": ["w"], "relevant": ["xc1", "xc2", "xd1"]}
    if design > 3:
        mean, deviation = _index_moments(design)
        d = generator.random(n) < expit(2 * (index - mean) / deviation)
        terms = w * _quadratic_terms(continuous[0], continuous[2], discrete[0])
        roles = {"y": baseline @ terms + d * (effect @ terms) + noise, "d": d.astype(np.int64)}
        truth |= {"outcome_relevant": ["xc1", "xc3", "xd1"], "ate": _true_ate(design, effect)}
        truth["effect_coefficients"] = effect.tolist()
    names = [f"xc{j + 1}" for j in range(half)] + [f"xd{j + 1}" for j in range(p - half)]
    covariates = pd.DataFrame(np.vstack([continuous, discrete]).T, columns=names)
    frame = pd.concat([pd.DataFrame({**roles, "w": w}), covariates], axis=1)
    frame.attrs = truth
    return frame


def true_mean(frame: pd.DataFrame) -> Floats:
    """E[y | x, w] for each row of Designs 1 to 3, around which y is standard normal.

    Parameters
    ----------
    frame : pandas.DataFrame
        From `simulate`.
    """
    return (_slopes(frame["w"].to_numpy()) * frame[["xc1", "xc2", "xd1"]].to_numpy().T).sum(axis=0)


def true_propensity(frame: pd.DataFrame) -> Floats:
    """P(d = 1 | x, w) for each row of Designs 4 to 6.

    Parameters
    ----------
    frame : pandas.DataFrame
        From `simulate`.
    """
    mean, deviation = _index_moments(frame.attrs["design"])
    return expit(2 * (true_mean(frame) - mean) / deviation)


def true_effects(frame: pd.DataFrame) -> Floats:
    """The treatment's effect for each row of Designs 4 to 6.

    Parameters
    ----------
    frame : pandas.DataFrame
        From `simulate`.
    """
    terms = _quadratic_terms(*frame[["xc1", "xc3", "xd1"]].to_numpy().T)
    return frame["w"].to_numpy() * (frame.attrs["effect_coefficients"] @ terms)
