"""New counts from running totals."""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np


class Increments(NamedTuple):
    """For each row, the new count and the start of its interval, and whether its total was left out."""

    counts: np.ndarray
    since: np.ndarray
    left_out: np.ndarray


def increments(times: np.ndarray, totals: np.ndarray, series: list[np.ndarray]) -> Increments:
    """The rise of the totals from each report to the next. Each of `series` has its reports' rows in order of time."""
    counts, since = np.full((2, len(times)), np.nan)
    left_out = np.zeros(len(times), dtype=bool)
    for rows in series:
        possible = rows[totals[rows] >= 0]
        kept = possible[_longest_rise(totals[possible])]
        left_out[rows] = True
        left_out[kept] = False
        counts[kept[1:]] = np.diff(totals[kept])
        since[kept[1:]] = times[kept[:-1]]
    return Increments(counts, since, left_out)


def _longest_rise(totals: np.ndarray) -> np.ndarray:
    """The places of the most totals that never fall, by patience sorting.

    Of two that contradict each other, the later is kept if that costs no others: it is the correction.
    """
    if (np.diff(totals) >= 0).all():
        return np.arange(len(totals))
    lowest_ends: list[float] = []  # of a rise of each length
    end_places: list[int] = []
    previous = []
    for place, total in enumerate(totals.tolist()):
        length = bisect_right(lowest_ends, total)
        previous.append(end_places[length - 1] if length else -1)
        lowest_ends[length : length + 1] = [total]
        end_places[length : length + 1] = [place]
    kept = [end_places[-1]]
    while previous[kept[-1]] >= 0:
        kept.append(previous[kept[-1]])
    return np.array(kept[::-1])
