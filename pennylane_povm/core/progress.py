"""The progress bar of long runs."""

import sys
from typing import Any

_QUIET_SECONDS = 2.0


def progress_bar(shots: int, progress: bool | None) -> Any:
    """A bar up to so many shots. By default, long runs show it in a terminal or a notebook."""
    from tqdm.auto import tqdm  # slow to import

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    delay = 0 if progress else _QUIET_SECONDS
    return tqdm(
        total=shots, unit="shot", unit_scale=True, leave=False, delay=delay, disable=not shown
    )
