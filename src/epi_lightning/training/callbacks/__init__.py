"""What runs around each iteration in Lightning's loop. Private."""
