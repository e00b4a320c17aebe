"""Learners, which see sampled transitions and costs only."""
