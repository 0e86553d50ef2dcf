"""Typed settings and their loader. Free of torch, so that errors come at once. Private."""
