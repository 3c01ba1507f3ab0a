"""Checks for data that can make a study mislead. Each names the cause and the remedy."""
