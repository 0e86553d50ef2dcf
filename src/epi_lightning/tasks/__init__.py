"""The built-in tasks, and the way from settings to any task. Private."""
