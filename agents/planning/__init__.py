"""Solvers that read the game's model."""
