"""What every system is, and how its episodes are run and judged. Private."""
