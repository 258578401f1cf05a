"""The loop's pace."""

import math
import time
from collections.abc import Callable, Iterator


class Ticker:
    """Yields each deadline once it has come. Deadlines are absolute, so lateness does not add up."""

    def __init__(
        self,
        rate_hz: float,
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self.clock = clock
        self._sleep = sleep
        self._period_s = 1 / rate_hz
        self._stopped = False

    def __iter__(self) -> Iterator[float]:
        start_s, beat = self.clock(), 0
        while not self._stopped:
            yield start_s + beat * self._period_s
            # Deadlines that have passed are dropped: a burst of ticks would act on the same old frame.
            beat = max(beat + 1, math.ceil((self.clock() - start_s) / self._period_s))
            self._sleep(max(0.0, start_s + beat * self._period_s - self.clock()))

    def stop(self) -> None:
        """No further tick starts. It takes no lock, so a signal handler or any thread may call it."""
        self._stopped = True
