"""Actors, critics, learned models and their optimiser. Private."""
