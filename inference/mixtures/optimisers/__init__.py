"""EM and the variational methods for mixtures."""
