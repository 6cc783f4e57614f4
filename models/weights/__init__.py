"""The priors on a mixture's weights: the base class in `weight_prior`, finite priors and sticks."""
