"""Ridge regression and principal components. Arrays only."""
