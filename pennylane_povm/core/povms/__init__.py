"""Effects and parameterised POVM families: mathematics on arrays, with no device."""
