"""Plants that take their own steps, so that no integrator carries them. Private."""
