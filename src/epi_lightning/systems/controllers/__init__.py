"""A controller that the user already has, run on a system. Private."""
