"""The probabilities of two or more classes, from a pool of linear, kernel and tree models."""
