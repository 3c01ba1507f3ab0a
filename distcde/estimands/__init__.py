"""One file for each estimand: its roles, options, nuisances, score, variables, summary and plot."""
