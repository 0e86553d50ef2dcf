"""Somebody's Gymnasium, PettingZoo or TorchRL environment. Private."""
