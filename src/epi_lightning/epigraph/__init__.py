"""The mathematics of EPI, as pure tensor functions. Private."""
