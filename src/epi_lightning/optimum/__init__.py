"""The best open-loop control of an ODE that IPOPT can find, to measure a policy by."""
