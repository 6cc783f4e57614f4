"""What the hierarchical Dirichlet process adds to the code that it shares with LDA."""
