"""Figures and tables, as the commands write them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bohmjax._support import files


@contextmanager
def figure(path: Path, title: str, rows: int = 1, columns: int = 1, **options: Any) -> Iterator[Any]:
    """Gives the axes of a figure, which is written when the block ends."""
    width, height = (7.5, 4.6) if rows * columns == 1 else (4.6 * columns, 3.1 * rows + 0.5)
    canvas = Figure(figsize=(width, height))
    yield canvas.subplots(rows, columns, **options)
    canvas.suptitle(title, fontweight="bold", y=1 - 0.12 / height, va="top")
    # Fixed margins, in inches, draw in half the time that an automatic layout takes.
    canvas.subplots_adjust(left=0.95 / width, right=1 - 0.25 / width, wspace=0.3)
    canvas.subplots_adjust(bottom=0.6 / height, top=1 - 0.78 / height, hspace=0.42)
    with files.replacing(path) as draft:
        canvas.savefig(draft, dpi=180, pil_kwargs={"compress_level": 3})


def table(rows: Sequence[Sequence[str]]) -> str:
    """A Markdown table with the first row as its head, aligned to read in a terminal too."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (rows[0], ["-" * width for width in widths], *rows[1:])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
