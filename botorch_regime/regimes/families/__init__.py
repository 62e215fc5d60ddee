"""The distributions of the inputs within a regime, with their priors and boxes."""
