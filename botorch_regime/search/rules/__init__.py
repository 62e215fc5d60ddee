"""The rules that choose what to simulate next."""
