"""What EPI shares with `penalty` and `cbf`: models, costates and guidance. Private."""
