"""Bounds on what the network can make a robot do. The API shares a processor with the control loop."""

MAX_LINE_BYTES = 2048  # of the request line and of each header; ours are under 200
MAX_HEADERS = 32
MAX_CONNECTIONS = 32
PIECE_BYTES = 1_000_000  # of a log, in one answer
MAX_SNAPSHOT_WIDTH_PX = 1920

CONNECTIONS_PER_S = 100.0
UNSIGNED_PER_S = 20.0
SIGNED_PER_S = 50.0  # a console asks about ten times a second; a stop is never counted
SNAPSHOTS_PER_S = 5.0


class Allowance:
    """A token bucket that holds two seconds' worth."""

    def __init__(self, per_s: float) -> None:
        self._per_s, self._tokens, self._then_s = per_s, 2 * per_s, 0.0

    def take(self, now_s: float) -> bool:
        self._tokens = min(2 * self._per_s, self._tokens + (now_s - self._then_s) * self._per_s)
        self._then_s = now_s
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True
