"""A user's ordinary differential equations. Private."""
