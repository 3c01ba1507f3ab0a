"""The test that several groups share one effect."""

import numpy as np
from scipy.special import fdtrc

from distcde.kernels.kinds import Floats


def independent_groups(values: Floats, variances: Floats, degrees: Floats) -> float:
    """Welch's test, which allows for variances that rest on few `degrees` of freedom."""
    count = len(values)
    if count < 2 or not np.all(variances > 0):
        return np.nan
    shares = 1 / variances / np.sum(1 / variances)
    statistic = np.sum((values - shares @ values) ** 2 / variances) / (count - 1)
    doubt = max(np.sum((1 - shares) ** 2 / degrees) / (count**2 - 1), 1e-9)
    return float(fdtrc(count - 1, 1 / (3 * doubt), statistic / (1 + 2 * (count - 2) * doubt)))


def groups_sharing_clusters(values: Floats, covariance: Floats, degrees: float) -> float:
    """Hotelling's test, or NaN if the clusters are too few to tell so many groups apart."""
    contrasts = len(values) - 1
    if not 0 < contrasts <= degrees:
        return np.nan
    gaps, spread = np.diff(values), np.diff(np.diff(covariance, axis=0), axis=1)
    left = degrees - contrasts + 1
    return float(fdtrc(contrasts, left, gaps @ np.linalg.pinv(spread) @ gaps * left / (degrees * contrasts)))
