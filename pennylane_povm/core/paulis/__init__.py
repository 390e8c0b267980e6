"""Pauli sums and their algebra, and circuits as gates that act on them."""
