"""How the topics of a fit to documents relate to covariates."""
