"""The user's decision problem: variables, constraints, the objective and trials."""
