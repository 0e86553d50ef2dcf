"""Classes and files that a config names. Private."""
