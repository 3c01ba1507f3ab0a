"""The conditional distribution of a response: its families, their tuning, and prediction."""
