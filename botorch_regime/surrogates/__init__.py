"""The simulations as surrogates, and where the simulator is valid. It knows no series."""
