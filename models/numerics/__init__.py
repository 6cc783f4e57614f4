"""Random draws, stacks of matrices and the Dirichlet's formulas. Nothing here knows of a model."""
