"""One module for each estimand: its options, score, variables, summary and plots."""
