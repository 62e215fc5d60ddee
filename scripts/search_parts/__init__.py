"""The parts of the search's benchmarks."""
