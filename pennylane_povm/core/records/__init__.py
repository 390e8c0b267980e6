"""Measured data as users keep it: estimates, merging and files."""
