"""The one progress bar."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax

QUIET_SECONDS = 1.2  # A run that is over sooner shows nothing.
LONGEST_WAIT = 0.35  # No more of one wait counts towards that, since the rest may be compilation.


def checked_progress(progress: Any) -> bool | None:
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False, or None for a bar only where it is seen, not {progress!r:.80}")
    return progress


def _is_seen() -> bool:
    """In a terminal or a notebook, and not in a pipe or a log."""
    return "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()


def progress_bar(total: int, title: str, shown: bool | None, done: float = 0) -> Any:
    """A bar on standard error, from the first process only. Work that takes under half a second shows none."""
    from tqdm.auto import tqdm  # Slow to import.

    shown = _is_seen() if shown is None else shown
    return tqdm(total=total, initial=done, desc=title, delay=0.5, disable=not shown or jax.process_index() > 0)


@contextmanager
def time_bar(start: float, end: float, shown: bool | None, title: str = "") -> Iterator[Callable[[float], None]]:
    """Tell it each time that a run reaches. Unless it was asked for, it waits for a second of that to show a bar."""
    last, waited, bar = time.monotonic(), 0.0, None

    def reach(t: float) -> None:
        nonlocal last, waited, bar
        last, waited = time.monotonic(), waited + min(time.monotonic() - last, LONGEST_WAIT)
        share = min(max((t - start) / (end - start or 1), 0), 1)
        if bar is None and (shown or (shown is None and share < 1 and waited >= QUIET_SECONDS and _is_seen())):
            bar = stack.enter_context(progress_bar(1, "", True, share))
            bar.bar_format, bar.leave = "{desc} |{bar}| [{remaining} left]", False
            bar.delay = bar.miniters = 0
        if bar is not None and not bar.disable:
            bar.set_description_str(f"{title}t = {t:.4g} of {end:g}", refresh=not bar.desc)
            bar.update(share - bar.n)

    with ExitStack() as stack:
        yield reach
