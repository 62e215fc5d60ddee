"""One problem for many series, which share one surrogate."""
