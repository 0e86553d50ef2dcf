"""MuJoCo's batched simulator, and a user's model. Private."""
