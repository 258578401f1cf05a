"""The search for towers that are not being tracked, spread evenly over frames."""

import math
from bisect import bisect
from collections.abc import Sequence
from itertools import accumulate

from onboard.vision.band import Band
from onboard.vision.windows import Crop, Window

# Seconds for one round of each part: with both neighbors in view, and without. A tower that appears just
# after its window's turn is found by the next, which is a little under the promised 0.2 s later.
NEAR_S = (0.19, 0.19)
BENT_S = (4.0, 0.5)
FAR_S = (1.0, 0.19)
FARTHEST_S = (6.0, 1.0)
ELSEWHERE_S = (3.0, 1.0)
# Neighbors stand within about this range. Where their tags are then tiny, the farthest counts as far.
USUAL_RANGE_M = 2.0
# Frames larger than this take longer over all but the nearest tags, to cost little more.
USUAL_PIXELS = 1280 * 720

# Outside the band the frame is searched twice: in tiles for tags up to the overlap, and whole for the rest.
_TILE_PX = 520
_OVERLAP_PX = 120
_TILE_DECIMATE, _WHOLE_DECIMATE = 3, 8


class Rota:
    """Windows that take turns, each for a time in proportion to its work."""

    def __init__(self, windows: Sequence[Window], periods_s: tuple[float, float], phase: float) -> None:
        ends = list(accumulate(window.work for window in windows))
        self._windows = list(windows) * 2  # so that a slice can pass the end of a round
        self._turns = [(end - window.work / 2) / ends[-1] for end, window in zip(ends, windows, strict=True)]
        self._periods_s = periods_s
        self._phase = phase

    def due(self, elapsed_s: float, urgent: bool) -> list[Window]:
        rounds, phase = divmod(self._phase + elapsed_s / self._periods_s[urgent], 1)
        count = len(self._turns)
        first, end = bisect(self._turns, self._phase), bisect(self._turns, phase) + int(rounds) * count
        self._phase = phase
        return self._windows[first : min(end, first + count)]


class Search:
    def __init__(self, band: Band, size: tuple[int, int]) -> None:
        width, height = size
        self.near = (*band.middle, *band.near, *band.nearest)
        self.glance = (Crop(0, 0, width, height, _TILE_DECIMATE, sifted=True),)
        # What is left after `near`, cheapest and likeliest first.
        self.deeper = ((*band.far, *band.bent), band.farthest, (Crop(0, 0, width, height, 2),))
        elsewhere = [
            Crop(left, top, right, bottom, _TILE_DECIMATE, sifted=True)
            for top, bottom in _spans(height)
            for left, right in _spans(width)
        ]
        elsewhere.append(Crop(0, 0, width, height, _WHOLE_DECIMATE, sifted=True))
        larger = max(1.0, width * height / USUAL_PIXELS)
        farthest_s = (FARTHEST_S[0] * larger, FARTHEST_S[1] * larger)
        # The phases keep the slow parts from falling on one frame.
        self._rotas = (
            Rota(band.nearest, NEAR_S, 0.35),
            Rota(band.near, (NEAR_S[0] * math.sqrt(larger), NEAR_S[1]), 0.7),
            Rota(band.middle, (NEAR_S[0] * larger, NEAR_S[1]), 0.0),
            Rota(band.bent, (BENT_S[0] * larger, BENT_S[1]), 0.07),
            Rota(band.far, (FAR_S[0] * larger, FAR_S[1]), 0.03),
            Rota(band.farthest, FAR_S if band.farthest_from_m < USUAL_RANGE_M else farthest_s, 0.01),
            Rota(elsewhere, (ELSEWHERE_S[0] * larger, ELSEWHERE_S[1] * larger), 0.05),
        )

    def due(self, elapsed_s: float, urgent: bool) -> list[Window]:
        """This frame's share. `urgent` says that a neighbor is missing."""
        return [window for rota in self._rotas for window in rota.due(elapsed_s, urgent)]


def _spans(length: int) -> list[tuple[int, int]]:
    count = max(1, math.ceil((length - _OVERLAP_PX) / (_TILE_PX - _OVERLAP_PX)))
    step = (length - _OVERLAP_PX) / count
    return [(round(n * step), round((n + 1) * step) + _OVERLAP_PX) for n in range(count)]
