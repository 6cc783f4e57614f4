"""Choosing among many fits: the number of components, and the method."""
