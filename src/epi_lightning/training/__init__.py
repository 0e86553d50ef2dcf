"""Rollouts, checkpoints, callbacks and the fit loop. Private."""
