"""Remedies for the noise of the circuit itself, built on top of estimates."""
