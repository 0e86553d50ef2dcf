"""Sweeps, reports, rendering, export and system checks. Private."""
