"""Batches of episodes to learn from. Private."""
