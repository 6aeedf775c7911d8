"""What the studies and the benchmarks share."""
