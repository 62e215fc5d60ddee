"""What a regression takes out of a series before it reads it: strays, breaks and events."""
