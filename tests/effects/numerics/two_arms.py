import numpy as np

from distcde.effects.numerics.nuisances import Nuisances


def two_arms(treated, y, propensity, mu0, mu1, weights):
    return Nuisances(1.0 * treated[None], propensity[None], y, np.stack([mu0, mu1], axis=1), weights)
