"""The plots. Each returns a Matplotlib figure that pyplot does not know of."""
