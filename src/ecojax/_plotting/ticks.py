"""Ticks that do not overlap, and that show whole numbers as such."""

from typing import Any

import numpy as np
from matplotlib import ticker

# The width of a digit, and the gap between two labels, in units of the font's size.
_DIGIT, _GAP = 0.65, 1.5
# A logarithmic axis that spans less than the first factor gets even ticks, and below the second those at 1, 2 and 5.
_NARROW, _MODERATE = 5.0, 300.0


class _Roomy(ticker.MaxNLocator):
    """As many round numbers as have room for their labels. Steps of 2.5 would turn years into fractions."""

    def __init__(self, whole: bool) -> None:
        super().__init__("auto", steps=[1, 2, 5, 10], integer=whole)

    def tick_values(self, vmin: float, vmax: float) -> Any:
        axis: Any = self.axis
        self.set_params(nbins="auto")
        ticks = super().tick_values(vmin, vmax)
        if axis is None or axis.axis_name != "x":
            return ticks
        width = axis.axes.bbox.width * 72 / axis.axes.figure.dpi
        size = axis.get_major_ticks(1)[0].label1.get_size()
        for count in range(len(ticks), 0, -1):
            longest = max(len(f"{tick:.6g}") for tick in ticks)
            if width * (ticks[1] - ticks[0]) / abs(vmax - vmin) >= size * (_DIGIT * longest + _GAP):
                break
            self.set_params(nbins=count)
            ticks = super().tick_values(vmin, vmax)
        return ticks


def tidy(ax: Any, times: Any = None) -> None:
    """Give finished axes their ticks. If some `times` are all whole numbers, so are the ticks across."""
    is_whole = times is not None and not (np.asarray(times, float) % 1).any() and np.ptp(times) >= 2
    for axis, whole in ((ax.xaxis, bool(is_whole)), (ax.yaxis, False)):
        low, high = sorted(axis.get_view_interval())
        if isinstance(axis.get_major_locator(), ticker.AutoLocator):
            axis.set_major_locator(_Roomy(whole))
            axis.get_major_formatter().set_useOffset(not whole and high - low < 1e-4 * max(abs(low), abs(high)))
        elif axis.get_scale() == "log" and high < _MODERATE * low:
            axis.set_major_locator(_Roomy(whole) if high < _NARROW * low else ticker.LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(ticker.NullFormatter())
