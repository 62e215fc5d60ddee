"""Choose what to simulate next."""
