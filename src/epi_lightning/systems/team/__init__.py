"""Teams of like agents. Private."""
