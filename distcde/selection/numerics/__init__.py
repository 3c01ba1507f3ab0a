"""The statistics of selection. Arrays only."""
