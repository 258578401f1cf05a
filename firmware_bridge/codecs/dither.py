"""Whole numbers whose average over time is the fraction that was asked for."""

from collections.abc import Sequence

# A rounding error is paid back over about this long. Were it less than the link's longest wait between
# commands, the payment would overshoot.
PAYBACK_S = 0.05


class Dither:
    """Carries each channel's rounding error forward, so that a crawl is not rounded to a standstill."""

    def __init__(self, channels: int) -> None:
        self._owed = [0.0] * channels
        self._shortfall = [0.0] * channels
        self._time_s = 0.0

    def round(self, wanted: Sequence[float], now_s: float) -> list[int]:
        held = min(now_s - self._time_s, 2 * PAYBACK_S) / PAYBACK_S
        self._time_s = now_s
        whole = []
        for channel, value in enumerate(wanted):
            # Zero forgives the debt: a stop is always exactly zero.
            owed = self._owed[channel] + self._shortfall[channel] * held if value else 0.0
            below = int(value // 1)
            whole.append(below + (value > below and value - below + owed >= 0.5))
            self._owed[channel], self._shortfall[channel] = owed, value - whole[-1]
        return whole
