"""Built-in data."""

import numpy as _np

from ._data.data import Data as _Data

__all__ = ["lynx_hare"]

# fmt: off
_HARE = (30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
         40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7)
_LYNX = (4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
         8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6)
# fmt: on


def lynx_hare() -> _Data:
    """Pelts of snowshoe hare and Canada lynx, in thousands, for each year from 1900 to 1920.

    The counts are from the records of the Hudson's Bay Company. The columns are "Hare" and "Lynx".
    """
    return _Data(_np.arange(1900.0, 1921.0), {"Hare": _np.array(_HARE), "Lynx": _np.array(_LYNX)}, "Year")
