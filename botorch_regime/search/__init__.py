"""How good each decision is, which is best, and what to simulate next."""
