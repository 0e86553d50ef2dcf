"""The `sweep` verb. Private."""
