"""The default learner: a ridge line, a kernel surface and boosted trees."""
