"""Samplers for PennyLane's devices."""
