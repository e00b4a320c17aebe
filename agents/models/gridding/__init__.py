"""Continuous dynamics as a Markov chain on a grid, with the mean and the variance of each step.

Start at ``quadrature``, which takes any dynamics. ``additive`` is a faster form of it for a common
kind. ``jumps`` picks their nodes in the noise, and ``matching`` takes out the variance that a grid
adds. ``choose`` puts these together, and ``placement`` moves a grid's nodes to where they are
needed.
"""
