"""Ridge regression on every column of a table, as sums over its blocks."""
