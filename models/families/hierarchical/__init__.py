"""Priors that learn their own arguments from all the components together."""
