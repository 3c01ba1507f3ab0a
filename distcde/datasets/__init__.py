"""The paper's simulation designs, and one real data set."""

from distcde.datasets.designs import simulate, true_effects, true_mean, true_propensity
from distcde.datasets.sipp import load_401k

__all__ = ["load_401k", "simulate", "true_effects", "true_mean", "true_propensity"]
