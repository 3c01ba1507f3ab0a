"""Folds, scores, inference and diagnostics of effects. Arrays only."""
