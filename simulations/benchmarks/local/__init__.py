"""The parts of the benchmark between two folders."""
