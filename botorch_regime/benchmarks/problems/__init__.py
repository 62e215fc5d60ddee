"""The built-in problems, which `catalog` offers by name."""
