"""Mixtures as a kind of model. Start at `kind`. Shapes: N rows, K components, D features."""
