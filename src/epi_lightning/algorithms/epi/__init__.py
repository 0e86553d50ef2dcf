"""EPI, corrected and as printed. Private."""
