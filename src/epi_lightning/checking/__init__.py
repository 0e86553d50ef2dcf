"""The `check` verb, which tests a system before it is trained on. Private."""
