"""Inputs that vary in time and that nobody controls. Private."""
