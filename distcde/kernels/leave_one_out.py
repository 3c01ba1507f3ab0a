"""Leave-one-out terms of the least-squares criterion Î₁ − 2Î₂ of Hall, Racine and Li (appendix A.2)."""

import numpy as np

from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.smoother import Smoother
from distcde.kernels.training import Training


def cv_losses(training: Training, candidates: Floats, kernel: str, rows: Ints) -> Floats:
    """Each row's term of the criterion, (candidates, rows), for several bandwidth vectors."""
    terms = (training.left_out_terms(bandwidths, kernel, rows) for bandwidths in candidates)
    return np.array([square - 2 * height for square, height in terms])


def left_out_masses(training: Training, candidates: Floats, kernel: str, rows: Ints) -> Floats:
    """The other rows' weight in each row's window, (candidates, rows), for several bandwidth vectors."""
    own = training.places[rows].astype(np.int64)
    smoothers = (Smoother(training.regressors, bandwidths[1:], kernel) for bandwidths in candidates)
    return np.array([smoother.masses(smoother.x[own], own) for smoother in smoothers])


def left_out_densities(training: Training, candidates: Floats, kernel: str, rows: Ints) -> Floats:
    """f̂₋ᵢ(yᵢ), (candidates, rows), for several bandwidth vectors, to the four digits that tuning needs."""
    return np.array([training.left_out_terms(each, kernel, rows, rough=True)[1] for each in candidates])
