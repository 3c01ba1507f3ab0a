"""Racing: contenders that sampled anchors cannot tell apart are compared again on more anchors."""

# Each round's anchors, as a multiple of the first count, and the most contenders that are taken from a
# ranking at that precision. Errors halve from round to round, and each round costs about the same.
ROUNDS = ((1, 15), (4, 5), (16, 2))
# A difference within this many standard errors of the sampling of anchors is still in doubt.
DOUBT_IN_STD_ERRORS = 2.5
