"""Maximum likelihood for many shapes and numbers of Gaussian components at once.

Such a search makes over a thousand small runs of EM, which `fit` would take minutes to set up.
So a Numba kernel takes each run from its start to its end, on rows that are prepared once.
"""
