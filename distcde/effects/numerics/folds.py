"""Random folds that share out the arms evenly and keep clusters whole."""

import numpy as np

from distcde.kernels.kinds import Bools, Ints


def assign_folds(arms: Bools | Ints, clusters: Ints | None, count: int, rng: np.random.Generator) -> Ints:
    """Each row's fold, from 0 to `count` − 1."""
    if clusters is None:
        order = rng.permutation(len(arms))
        folds = np.empty(len(arms), np.int64)
        folds[order[np.argsort(arms[order], kind="stable")]] = np.arange(len(arms)) % count
        return folds
    _, members, sizes = np.unique(clusters, return_inverse=True, return_counts=True)
    in_arms = np.column_stack([np.bincount(members, arms == arm) for arm in np.unique(arms)])
    shares = in_arms / np.maximum(in_arms.sum(axis=0), 1)
    # Large clusters go first, each to the fold that has least of its arms. The jitter makes repeats differ.
    order = np.argsort(-shares.sum(axis=1) * rng.uniform(0.5, 1.5, len(sizes)))
    filled, folds = np.zeros((count, shares.shape[1])), np.empty(len(sizes), np.int64)
    for place, cluster in enumerate(order):
        folds[cluster] = place if place < count else np.argmin(filled @ shares[cluster])
        filled[folds[cluster]] += shares[cluster]
    return folds[members]
