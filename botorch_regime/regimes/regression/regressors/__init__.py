"""What a stage is regressed on: its past, its place in the seasons and its covariates."""
