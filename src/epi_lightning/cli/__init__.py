"""One file a verb. Private."""
