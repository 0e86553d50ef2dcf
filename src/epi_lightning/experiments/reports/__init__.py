"""The `report` verb. Private."""
