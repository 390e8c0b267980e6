"""From the seeds that PennyLane's devices take to one NumPy generator."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pennylane as qml

from ..backends.pennylane.internals import randomness_of

_WORDS = 4  # of 31 bits each: no two devices will draw the same seed


def generator(seed: Any, device: Any, keywords: Mapping[str, Any]) -> np.random.Generator:
    """The generator of a POVM device around `device`, which is built with `keywords` if a name.

    The seed "global" follows the inner device's seed if it has one, and else `np.random.seed`.
    """
    if isinstance(seed, str) and seed == "global":
        seed = _inner_seed(device, keywords)
        if seed is None:
            seed = np.random.randint(2**31, size=_WORDS)  # noqa: NPY002
    if is_traced_key(seed):
        seed = 0  # such a device executes through fresh ones, each seeded by the key's value
    elif qml.math.get_interface(seed) == "jax":
        seed = np.asarray(key_words(seed))
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f'seed must be "global", a JAX key or a seed for NumPy\'s default_rng, got {seed!r}.'
        ) from error


def _inner_seed(device: Any, keywords: Mapping[str, Any]) -> Any:
    key, rng = randomness_of(device)
    if key is not None:
        if is_traced_key(key):
            raise ValueError("Give a traced JAX key to the POVM device as seed=, not to its inner.")
        return key
    if isinstance(rng, np.random.Generator):
        return rng.integers(2**31, size=_WORDS)
    return getattr(device, "run_args", keywords).get("seed_simulator")


def is_traced_key(seed: Any) -> bool:
    """Whether the seed is a JAX key that has no value yet, as inside `jax.jit`."""
    return qml.math.get_interface(seed) == "jax" and qml.math.is_abstract(seed)


def key_words(key: Any) -> Any:
    """The integers of a JAX key, old or new style."""
    jax = sys.modules["jax"]
    typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    return (jax.random.key_data(key) if typed else key).ravel()
