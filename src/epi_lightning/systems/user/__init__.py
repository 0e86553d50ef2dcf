"""The one layer that calls a user's code. Private."""
