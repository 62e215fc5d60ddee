"""The GP of the online loop: its prior, and how that is fitted."""
