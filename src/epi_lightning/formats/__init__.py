"""What older releases stored, brought up to date. Private."""
