"""Episodes as arrays, pictures and animations. Private."""
