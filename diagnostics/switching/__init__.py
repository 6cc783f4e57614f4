"""Label switching: finding it, and undoing it."""
