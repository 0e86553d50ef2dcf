"""Integration under error control, and the means and maxima along a path. Private."""
