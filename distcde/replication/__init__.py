"""The Monte Carlo tables of Mei, Ouyang and Yang."""
