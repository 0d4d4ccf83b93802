"""Snapshots as a GIF or an MP4, in a file or in a notebook."""

import base64
import io
import shutil
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bohmjax._paths.result import Paths
from bohmjax._run.solution import Solution, kind_of
from bohmjax._stepping.loop import spread_over
from bohmjax._support import checks, files
from bohmjax._support.progress import progress_bar
from bohmjax.plot._common import good_rows, log_heights, need_history, occupied, rows_of
from bohmjax.plot._snapshots import density

FRAME_RATE = 12.5  # A second. A GIF counts its time in hundredths of one.
INCHES, DPI = (6.4, 4.2), 90  # H.264 needs even numbers of pixels.
WIDEST_VIEW = 15  # Over the wave at its narrowest. In a wider view it would be a spike.


class Movie:
    """It plays when it is the result of a notebook's cell."""

    def __init__(self, content: bytes, suffix: str) -> None:
        self._content, self._suffix = content, suffix

    def __repr__(self) -> str:
        return f"Movie({self._suffix}, {len(self._content):,} bytes)"

    def _repr_html_(self) -> str:
        data = base64.b64encode(self._content).decode()
        if self._suffix == ".mp4":
            return f'<video controls autoplay loop muted src="data:video/mp4;base64,{data}"></video>'
        return f'<img alt="A movie of the wave" src="data:image/gif;base64,{data}">'


def movie(
    solution: Solution | Paths,
    path: files.PathLike | None = None,
    draw: Callable[..., object] = density,
    *,
    frames: int = 80,
    progress: bool = True,
    **options: Any,
) -> Movie:
    """A movie of `draw(solution, ax, t=t, **options)` at up to `frames` of the saved rows. It plays in a notebook.

    Give a `path` that ends in .gif or .mp4 to write it. An MP4 needs the program ffmpeg.
    A movie keeps one view, except that in 1D it follows trajectories, and a wave that goes far.
    """
    need_history(solution)
    suffix = ".gif" if path is None else Path(path).suffix.lower()
    if suffix not in (".gif", ".mp4"):
        raise ValueError(f"a movie is a GIF or an MP4: end its name in .gif or .mp4, not {suffix!r}")
    if suffix == ".mp4" and shutil.which("ffmpeg") is None:
        raise ValueError("an MP4 needs the program ffmpeg, which is not on the PATH: install it, or write a GIF")
    if path is not None:
        files.writable_folder(Path(path).expanduser().parent)  # Before the work.
    rows = good_rows(solution)
    rows = rows[spread_over(len(rows), checks.count("frames", frames))]
    with progress_bar(len(rows), "movie", progress) as bar:
        images = list(_drawn(solution, rows, draw, options, bar.update))
    content = _as_gif(images) if suffix == ".gif" else _as_mp4(images)
    if path is not None:
        with files.replacing(path) as draft:
            draft.write_bytes(content)
    return Movie(content, suffix)


def _drawn(
    solution: Solution | Paths,
    rows: np.ndarray,
    draw: Callable[..., object],
    options: dict[str, Any],
    done: Callable[[], Any],
) -> Iterator[np.ndarray]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=INCHES, dpi=DPI)
    canvas = FigureCanvasAgg(figure)
    ax = figure.add_axes((0.14, 0.13, 0.83, 0.78))  # Fixed, so that the frame does not jump as the ticks change.
    view = {} if isinstance(solution, Paths) else _view(solution, rows, draw is density)
    for row in rows:
        ax.clear()
        ax.set(**view)
        draw(solution, ax, t=float(np.asarray(solution.t)[row]), **options)
        canvas.draw()
        yield np.array(canvas.buffer_rgba())[..., :3]
        done()


def _view(solution: Solution, rows: np.ndarray, is_density: bool) -> dict[str, tuple[float, float]]:
    """Limits that hold the wave at all times, or none if the picture should follow it."""
    states = rows_of(solution, rows)
    x, logR = states.x, log_heights(states)
    if x.ndim > 2:
        return {"xlim": occupied(x[..., 0], logR), "ylim": occupied(x[..., 1], logR)}
    whole, narrowest = occupied(x, logR), min(np.ptp(occupied(*row)) for row in zip(x, logR, strict=True))
    follows = kind_of(solution).points_are_trajectories or np.ptp(whole) > WIDEST_VIEW * narrowest
    heights = {"ylim": (0, 1.15 * np.exp(2 * logR.max()))} if is_density else {}
    return {} if follows else {"xlim": whole, **heights}


def _as_gif(images: list[np.ndarray]) -> bytes:
    from PIL import Image

    (first, *rest), content = map(Image.fromarray, images), io.BytesIO()
    first.save(content, format="GIF", save_all=True, append_images=rest, duration=1000 / FRAME_RATE, loop=0)
    return content.getvalue()


def _as_mp4(images: list[np.ndarray]) -> bytes:
    height, width, _ = images[0].shape
    source = f"-f rawvideo -pix_fmt rgb24 -s {width}x{height} -r {FRAME_RATE} -i -"
    target = "-pix_fmt yuv420p -movflags frag_keyframe+empty_moov -f mp4 -"  # Those flags let it write to a pipe.
    command = f"ffmpeg -loglevel error {source} {target}".split()
    run = subprocess.run(command, input=np.stack(images).tobytes(), capture_output=True, check=False)
    if run.returncode:
        raise OSError(f"ffmpeg could not make an MP4, so write a GIF. It said: {run.stderr.decode(errors='replace')}")
    return run.stdout
