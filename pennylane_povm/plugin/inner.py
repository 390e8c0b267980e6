"""Building the inner device from its name."""

import difflib
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from .options import OPTION_NAMES

_SEED_KEYWORDS = {
    "default.qubit": "seed",
    "default.mixed": "seed",
    "default.clifford": "seed",
    "lightning.qubit": "seed",
    "qiskit.aer": "seed_simulator",
}


def build_device(
    name: str, wires: Any, keywords: dict[str, Any], rng: np.random.Generator
) -> qml.devices.Device:
    """The device `name`, seeded if it is a known simulator.

    A `noise_model` of PennyLane's own is added to it with `qml.add_noise`.
    """
    keywords = dict(keywords)
    for keyword in keywords:
        if close := difflib.get_close_matches(keyword, OPTION_NAMES, 1, cutoff=0.75):
            raise TypeError(f"Unknown option {keyword!r}. Did you mean {close[0]!r}?")
    noise = None
    if isinstance(keywords.get("noise_model"), qml.NoiseModel):
        noise = keywords.pop("noise_model")
    seed = int(rng.integers(1, 2**31))
    if name in _SEED_KEYWORDS:
        keywords.setdefault(_SEED_KEYWORDS[name], seed)
    try:
        device = qml.device(name, wires=wires, **keywords)
    except TypeError as error:
        raise TypeError(
            f"Could not build the inner device {name!r}: {error}. Unknown options go to it; "
            f"the POVM's own are {', '.join(OPTION_NAMES)}."
        ) from error
    return device if noise is None else qml.add_noise(device, noise)


def with_ancilla_wires(wires: Sequence[Hashable], named: Sequence[Hashable]) -> list[Hashable]:
    """The wires, the named ancillas, and a spare wire for each wire."""
    return list(dict.fromkeys([*wires, *named, *(f"ancilla of {wire}" for wire in wires)]))
