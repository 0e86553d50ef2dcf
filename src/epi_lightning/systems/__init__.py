"""What runs any task: a folder for each kind of system, and what they share. Private."""
