"""The part of a record file that mitigation reads: what the circuit keeps, and the known state."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..estimation.rounds import Round
from ..mitigation.reference import KnownState, Reference
from ..paulis.algebra import all_terms, anticommute
from ..paulis.conserved import Charge, Conserved
from ..paulis.labels import from_labels, to_labels
from ..paulis.stabilisers import Stabilisers
from ..paulis.sums import PauliSums


def conserved_to_json(conserved: Conserved | None) -> dict[str, Any] | None:
    """The header's `conserved`."""
    if conserved is None:
        return None
    numbers = [
        {"name": name, "terms": to_labels(*all_terms(operator)[:2]), "eigenvalue": eigenvalue}
        for name, operator, eigenvalue in conserved.numbers
    ]
    group = conserved.stabilisers
    return {"stabilisers": to_labels(group.letters, group.signs), "numbers": numbers}


def state_to_json(state: KnownState) -> dict[str, Any]:
    """The `state` of the header's `reference`."""
    if isinstance(form := state.form, Stabilisers):
        return {"stabilisers": to_labels(form.letters, form.signs)}
    return {"amplitudes": [form.real.tolist(), form.imag.tolist()]}


def conserved_from_json(entry: Any, wires: int) -> Conserved | None:
    """The checked inverse of `conserved_to_json`."""
    if entry is None:
        return None
    numbers = tuple(_charge(number, wires) for number in entry["numbers"])
    return Conserved(_group(entry["stabilisers"], wires), numbers)


def reference_from_json(state: Any, rounds: Sequence[Round], wires: int) -> Reference | None:
    """The checked reference with this state and these rounds."""
    if state is not None and not rounds:
        raise ValueError("its reference has no rounds.")
    return None if state is None else Reference(_state(state, wires), rounds)


def _group(terms: dict[str, float], wires: int) -> Stabilisers:
    letters, signs = from_labels(terms, wires)
    if np.any(np.abs(signs) != 1) or anticommute(letters, letters).any():
        raise ValueError("its stabilisers are not those of any state.")
    return Stabilisers(letters, signs).canonical


def _charge(entry: dict[str, Any], wires: int) -> Charge:
    letters, coefficients = from_labels(entry["terms"], wires)
    operator = PauliSums.from_terms(letters, coefficients, np.zeros(len(letters), int), 1)
    return Charge(str(entry["name"]), operator, float(entry["eigenvalue"]))


def _state(entry: dict[str, Any], wires: int) -> KnownState:
    if "stabilisers" in entry:
        if len(group := _group(entry["stabilisers"], wires)) == wires:
            return KnownState(group)
    else:
        vector = np.array([1, 1j]) @ np.array(entry["amplitudes"], float)
        if vector.shape == (2**wires,) and np.isclose(np.linalg.norm(vector), 1):
            return KnownState(vector)
    raise ValueError("its reference is not a state of its wires.")
