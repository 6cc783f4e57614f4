"""From a mixture's draws to its estimates, clusters, predictions and imputations."""
