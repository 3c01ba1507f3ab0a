"""The sizes, tolerances and statistical conventions that many procedures share."""

# A temporary array holds at most this many numbers (32 MB), so a loop's memory does not grow with the data.
WORKING_VALUES = 2**22
# What a procedure keeps from start to end holds at most this many (256 MB), a quarter of a small worker.
HELD_VALUES = 2**25
# One dense matrix that has no way to be cut, such as a model's rows, holds at most this many (1 GB).
MOST_VALUES = 2**27

# A relative difference below this is rounding error, after sums over millions of rows.
ROUNDING = 1e-9

# The conventional level, at which a covariate is reported as found.
DISCOVERY_RATE = 0.05
# A normal deviate beyond this is taken as shown: chance gives it in one test of 370.
CLEAR_Z = 3.0
# A variance from fewer independent rows, events or clusters is too rough to be believed at all.
LEAST_DRAWS = 5
# The usual least count of events behind a normal approximation, and of rows behind a fitted term.
FEW = 10
# From this many independent draws, Student's t is close to the normal distribution.
MANY = 30
