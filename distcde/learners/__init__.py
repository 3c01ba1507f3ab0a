"""Regression and classification on a few columns, with nothing to tune. Arrays only."""
