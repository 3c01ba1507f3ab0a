"""Readers, column kinds, roles, missing values and column blocks. The only place that parses input."""
