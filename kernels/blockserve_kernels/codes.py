"""Constants shared by the kernels, their reference implementations and their callers.

This module imports nothing, so the scheduler can use it without torch or Triton.
"""

# Unmasking rules. Each reads its sequence's entry of `thresholds` in its own way, and each unmasks
# at least the most confident proposal.
THRESHOLD = 0  # Unmask every proposal whose confidence is at least the threshold.
QUOTA = 1  # Unmask this many proposals, the most confident first.
FACTOR = 2  # Unmask in order of confidence while the n-th has at least 1 - factor / (n + 1).

# Confidence metrics.
PROBABILITY = 0  # The probability of the proposed token.
MARGIN = 1  # The highest probability minus the second highest, among tokens other than the mask.
ENTROPY = 2  # The negative entropy of the distribution.

# `transfer` writes this in place of token ids if a sequence has a confidence of NaN.
FAILED = -1

# The sampling noise comes from MurmurHash3's 32-bit finalizer, which has these multipliers.
MURMUR_MULTIPLIER_1 = 0x85EBCA6B
MURMUR_MULTIPLIER_2 = 0xC2B2AE35
# The largest float32 below 1. A uniform number of 1 would give infinite noise.
MAX_UNIFORM = 1 - 2.0**-24
