"""Vectors, ranks, kernel weights and their moments, which every subject shares. Arrays only."""
