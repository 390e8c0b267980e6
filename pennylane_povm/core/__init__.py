"""The method, on arrays. It imports neither PennyLane nor Qiskit."""
