"""From a circuit and a measurement stage to raw outcomes."""
