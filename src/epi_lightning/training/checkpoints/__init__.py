"""Reading and writing checkpoints. Private."""
