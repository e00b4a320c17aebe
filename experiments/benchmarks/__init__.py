"""Measurements against peers and baselines, each in a fresh process."""
