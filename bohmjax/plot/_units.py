"""Axes in Å and fs."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from bohmjax import units
from bohmjax.plot._common import MOMENTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LENGTHS = {"angstrom": "Å", "nm": "nm"}
_TIMES = ("fs", "ps")


def in_units(ax: "Axes", length: str = "angstrom", time: str = "fs") -> "Axes":
    """Relabel a picture from this module, of a run in atomic units. `length` and `time` name one of `units`."""
    from matplotlib.ticker import AutoLocator, FuncFormatter

    class Ticks(AutoLocator):
        size: float

        def tick_values(self, vmin: float, vmax: float) -> Any:
            return np.asarray(super().tick_values(vmin / self.size, vmax / self.size)) * self.size

    if length not in _LENGTHS or time not in _TIMES:
        raise ValueError(f"length must be one of {list(_LENGTHS)} and time of {list(_TIMES)}, not {length}, {time}")
    for axis in (ax.xaxis, ax.yaxis):
        label = axis.get_label_text()
        ticks = Ticks()
        if label == "$t$" or re.fullmatch(rf"\$x(_\d)?\$|{re.escape(MOMENTS)}", label):
            ticks.size = getattr(units, time if label == "$t$" else length)
            axis.set_major_locator(ticks)
            axis.set_major_formatter(FuncFormatter(lambda x, _, size=ticks.size: f"{x / size:g}".replace("-", "−")))
            axis.set_label_text(f"{label} ({time if label == '$t$' else _LENGTHS[length]})")
    if title := re.fullmatch(r"\$t = (.*)\$", ax.get_title()):
        ax.set_title(f"$t = {float(title[1]) / getattr(units, time):.3g}$ {time}")
    return ax
