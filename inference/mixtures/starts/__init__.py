"""Where chains and restarts begin."""
