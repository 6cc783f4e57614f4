"""What a paper on latent classes reports: the items, the odds ratios and the outcomes."""
