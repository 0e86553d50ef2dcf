"""One test of one controller on one plant, which `fit` and `verify` share. Private."""
