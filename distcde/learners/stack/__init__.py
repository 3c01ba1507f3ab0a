"""The default learner: a stack of ridge regression, a Nyström Gaussian process and boosted trees."""
