"""Many runs: sweeps, their results and reports. Private."""
