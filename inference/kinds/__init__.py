"""The protocol that each kind of model implements, and the code that all kinds share."""
