"""Treatment effects from fitted propensities and outcome means: folds, scores and diagnostics."""
