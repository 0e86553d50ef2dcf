"""Batched continuous-time tasks and their adapters. Private."""
