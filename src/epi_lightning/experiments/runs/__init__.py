"""Finished runs, read back and measured. Private."""
