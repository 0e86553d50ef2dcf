"""The search for a policy's worst episode. Private."""
