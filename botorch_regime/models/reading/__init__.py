"""Read BoTorch models of any kind as Gaussian outputs that can be averaged over λ."""
