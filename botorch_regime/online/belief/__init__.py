"""What the simulations so far say about each decision."""
