"""`blockserve bench`: workloads, the systems to compare, experiments and their report."""
