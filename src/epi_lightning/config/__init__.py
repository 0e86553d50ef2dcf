"""Typed settings and their loader. Imports no numerical library, so errors come at once. Private."""
