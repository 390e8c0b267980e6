"""From outcomes to estimates: Pauli sums, duals, kernels and error bars, with no device."""
