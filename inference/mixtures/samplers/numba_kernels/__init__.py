"""The Gibbs, collapsed and split-merge samplers on a CPU, in one kernel that takes any shape.

They have the targets of the JAX samplers beside them. Start at `steps`.
"""
