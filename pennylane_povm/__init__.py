"""Adaptive informationally complete measurements for PennyLane."""
