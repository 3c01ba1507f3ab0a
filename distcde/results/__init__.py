"""Results as labelled Datasets, and what can be computed from one."""
