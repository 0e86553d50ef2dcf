"""Open-loop plans through a task's own equations, and a policy that imitates them. Private."""
