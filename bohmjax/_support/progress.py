"""The one progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
from tqdm.auto import tqdm


def progress_bar(total: int, title: str, shown: bool, done: int = 0) -> tqdm:
    """A bar on standard error, from the first process only. Work that takes under half a second shows none."""
    return tqdm(total=total, initial=done, desc=title, delay=0.5, disable=not shown or jax.process_index() > 0)


@contextmanager
def status_line() -> Iterator[Callable[[str], None]]:
    """For work of unknown length: a line that says what is being done, and goes away at the end."""
    with progress_bar(1, "", True) as bar:
        bar.bar_format, bar.leave, bar.mininterval = "{desc} [{elapsed}]", False, 0

        def say(text: str) -> None:
            bar.set_description_str(text, refresh=False)
            bar.update(0)

        yield say
