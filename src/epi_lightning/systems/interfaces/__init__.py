"""A task as a TorchRL or PettingZoo environment. Private."""
