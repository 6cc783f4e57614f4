"""LDA as a kind of model. Start at `kind`. Shapes: N documents, K topics, V words, T tokens."""
