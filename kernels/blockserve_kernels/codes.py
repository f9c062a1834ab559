"""The numbers that kernels, twins and their callers agree on."""

# A row's rule for fixing positions.
THRESHOLD, QUOTA, FACTOR = range(3)

# A position's measure of confidence.
PROBABILITY, MARGIN, ENTROPY = range(3)

# Takes the place of a token in a block whose logits were not numbers.
FAILED = -1

# MurmurHash3's finalizer multiplies by these.
MIX_FIRST, MIX_SECOND = 0x85EBCA6B, 0xC2B2AE35

# Below this, 1 - u has lost too many digits for -log(1 - u), and the series is exact enough.
SERIES_BELOW = 2.0**-8
LARGEST_UNIFORM = 1 - 2.0**-24
