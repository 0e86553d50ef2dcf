"""What every algorithm is, and what the built-in ones share. Private."""
