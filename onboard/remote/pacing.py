"""Long work in another thread, such as loading a library, kept out of the control loop's way."""

import gc
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Of a period. The rest is room for one call that cannot be interrupted: a few milliseconds on a Pi.
WORKING_SHARE = 0.6


@contextmanager
def between_ticks(last_tick_s: Callable[[], float], period_s: float) -> Iterator[None]:
    """This thread's Python calls sleep whenever a tick is nearly due, and so leave it the interpreter."""

    def pause(*_: object) -> None:
        since_s = (time.monotonic() - last_tick_s()) % period_s
        if since_s > WORKING_SHARE * period_s:
            time.sleep(period_s - since_s)

    tracer = sys.gettrace()
    sys.settrace(pause)
    try:
        yield
    finally:
        gc.freeze()  # or every later full collection, which no tick can interrupt, walks what was loaded
        sys.settrace(tracer)
