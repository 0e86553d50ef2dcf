"""A Functional Mock-up Unit as a task. Private."""
