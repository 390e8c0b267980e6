"""PennyLane's recording of operators, which all threads share."""

from collections.abc import Iterator
from contextlib import contextmanager

import pennylane as qml


@contextmanager
def unrecorded() -> Iterator[None]:
    """Keep new operators out of all circuits, also those that other threads are recording."""
    # All threads share PennyLane's queue; an AnnotatedQueue holds its lock.
    with qml.queuing.AnnotatedQueue(), qml.QueuingManager.stop_recording():
        yield
