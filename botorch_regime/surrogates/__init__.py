"""The results of simulations as GPs, and where the simulator is valid."""
