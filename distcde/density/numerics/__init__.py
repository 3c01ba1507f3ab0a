"""Fitted conditional distributions. Arrays only."""
