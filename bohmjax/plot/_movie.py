"""A GIF of snapshots."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bohmjax._run.solution import Solution
from bohmjax._support import checks, files
from bohmjax._support.progress import progress_bar
from bohmjax.plot._common import (
    good_rows,
    log_heights,
    need_history,
    occupied,
    rows_of,
)
from bohmjax.plot._snapshots import density


def movie(
    solution: Solution,
    path: files.PathLike,
    draw: Callable[..., object] = density,
    *,
    frames: int = 80,
    progress: bool = True,
    **options: Any,
) -> None:
    """Write a GIF of `draw(solution, ax, t=t, **options)` at up to `frames` of the saved rows.

    A 2D movie keeps one view. A 1D one follows the wave as it spreads.
    """
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image

    need_history(solution)
    if Path(path).suffix.lower() != ".gif":
        raise ValueError(f"a movie is a GIF: end its name in .gif, not {Path(path).name!r}")
    rows = good_rows(solution)
    evenly = np.linspace(0, len(rows) - 1, checks.count("frames", frames))
    rows = rows[np.unique(evenly.round().astype(int))]
    figure = Figure(figsize=(6.4, 4.2), dpi=90)
    canvas = FigureCanvasAgg(figure)
    ax = figure.add_axes((0.14, 0.13, 0.83, 0.78))  # Fixed, so that the frame does not jump as the ticks change.
    images = []
    states = rows_of(solution, rows)
    with files.replacing(path) as draft, progress_bar(len(rows), Path(path).name, progress) as bar:
        for row in rows:
            ax.clear()
            draw(solution, ax, t=float(np.asarray(solution.t)[row]), **options)
            if states.x.ndim > 2:
                logR = log_heights(states)
                ax.set(xlim=occupied(states.x[..., 0], logR), ylim=occupied(states.x[..., 1], logR))
            canvas.draw()
            images.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
            bar.update()
        images[0].save(draft, format="GIF", save_all=True, append_images=images[1:], duration=80, loop=0)
