"""Folds, selection inside them, and the held-out predictions of each nuisance."""
