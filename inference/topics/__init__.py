"""LDA and HDP as kinds of model. Start at `kind`.

Shapes: N documents, K topics, V words, T tokens.
"""
