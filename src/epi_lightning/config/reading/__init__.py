"""From a user's files to typed values. Private."""
