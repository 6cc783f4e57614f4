"""The Gaussian families, and the formulas that they share."""
