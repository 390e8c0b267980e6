"""Sampling many settings from one simulated state, on plain arrays."""
