"""A panel as units by periods: its comparisons, their effects and averages, and their checks."""
