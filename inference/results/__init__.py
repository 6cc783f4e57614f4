"""A fit's data, and what needs nothing else: alignment, convergence, the DataTree and storage."""
