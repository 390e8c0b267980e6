"""Samplers for Qiskit: IBM's hardware, fake backends and Aer."""
