"""Readers, column kinds, missing values and column blocks. The only place that parses input."""
