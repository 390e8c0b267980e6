"""Executing under `jax.jit` when the seed is a traced key, whose value is known only later."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript

from .seeds import key_words


@dataclass(frozen=True, eq=False)
class TracedSeed:
    """A key without a value, and how to make the device anew once it has one."""

    key: Any
    remake: Callable[..., Device]

    def execute(self, tapes: Sequence[QuantumScript], config: ExecutionConfig, wires: Any) -> Any:
        """Traced results, from a callback that preprocesses and measures on a fresh device."""
        jax = sys.modules["jax"]
        shapes = tuple(_result_shapes(tape, wires) for tape in tapes)

        def run(words: Any, parameters: Sequence[Sequence[Any]]) -> Any:
            bound = [
                tape.bind_new_parameters(list(map(np.asarray, values)), range(len(values)))
                for tape, values in zip(tapes, parameters, strict=True)
            ]
            method = config.mcm_config.mcm_method
            results = qml.execute(
                bound, self.remake(seed=np.asarray(words)), None, None, mcm_method=method
            )
            pairs = zip(jax.tree.leaves(results), jax.tree.leaves(shapes), strict=True)
            leaves = [np.asarray(leaf, shape.dtype).reshape(shape.shape) for leaf, shape in pairs]
            return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

        parameters = [tape.get_parameters(trainable_only=False) for tape in tapes]
        return jax.pure_callback(
            run, shapes, key_words(self.key), parameters, vmap_method="sequential"
        )


def _result_shapes(tape: QuantumScript, wires: Any) -> Any:
    jax = sys.modules["jax"]
    batch, copies = (tape.batch_size,) if tape.batch_size else (), []
    for shots in tape.shots or [None]:
        row = tuple(
            jax.ShapeDtypeStruct(
                batch + m.shape(shots, len(wires or tape.wires)),
                jax.dtypes.canonicalize_dtype(m.numeric_type),
            )
            for m in tape.measurements
        )
        copies.append(row[0] if len(row) == 1 else row)
    return copies[0] if len(copies) == 1 else tuple(copies)
