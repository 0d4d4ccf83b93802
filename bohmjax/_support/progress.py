"""The one progress bar."""

import jax
from tqdm.auto import tqdm


def progress_bar(total: int, title: str, shown: bool, done: int = 0) -> tqdm:
    """A bar on standard error, from the first process only. Work that takes under half a second shows none."""
    return tqdm(total=total, initial=done, desc=title, delay=0.5, disable=not shown or jax.process_index() > 0)
