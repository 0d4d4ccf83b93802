"""The one progress bar."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax

QUIET_SECONDS = 1.2  # A run that is over sooner shows nothing.
LONGEST_WAIT = 0.35  # No more of one wait counts towards that, since the rest may be compilation.


def progress_bar(total: int, title: str, shown: bool, done: float = 0) -> Any:
    """A bar on standard error, from the first process only. Work that takes under half a second shows none."""
    from tqdm.auto import tqdm  # Slow to import.

    return tqdm(total=total, initial=done, desc=title, delay=0.5, disable=not shown or jax.process_index() > 0)


@contextmanager
def time_bar(start: float, end: float, shown: bool) -> Iterator[Callable[[float], None]]:
    """Tell it each time that a run reaches. Once that has gone on for a second it shows a bar, until the end."""
    last, waited, bar = time.monotonic(), 0.0, None

    def reach(t: float) -> None:
        nonlocal last, waited, bar
        last, waited = time.monotonic(), waited + min(time.monotonic() - last, LONGEST_WAIT)
        share = min(max((t - start) / (end - start or 1), 0), 1)
        if bar is None and shown and share < 1 and waited >= QUIET_SECONDS:
            bar = stack.enter_context(progress_bar(1, "", True, share))
            bar.bar_format, bar.leave = "{desc} |{bar}| [{remaining} left]", False
            bar.delay = bar.miniters = 0
        if bar is not None:
            bar.set_description_str(f"t = {t:.4g} of {end:g}", refresh=not bar.desc)
            bar.update(share - bar.n)

    with ExitStack() as stack:
        yield reach
