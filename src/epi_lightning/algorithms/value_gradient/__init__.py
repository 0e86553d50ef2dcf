"""What EPI shares with `penalty` and `cbf`: models, critics, actors and shaping. Private."""
