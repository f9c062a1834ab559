"""Engine arguments: their defaults, what is rejected, and the finished VllmConfig."""
