"""The Qiskit front: pubs to the engine's problems, and outcomes to Qiskit's results."""
