"""The `verify` verb: how safe a trained policy is. Private."""
