"""A task's own f: its steps and its Jacobians. Private."""
