"""The ring file's [[sim.events]], as they stand at each moment."""

import numpy as np

from onboard.ring.ring import Ring
from onboard.ring.tables import Event


class Events:
    def __init__(self, ring: Ring, seed: int) -> None:
        self._random = np.random.default_rng([seed, 2])
        self._coming = sorted(ring.sim.events, key=lambda event: -event.at_s)
        self._active: list[Event] = []
        self.off: set[int] = set()
        self.covered: set[int] = set()
        self.slip: dict[int, float] = {}
        self._dropping: dict[int, float] = {}

    def advance(self, time_s: float) -> list[Event]:
        """Brings the lasting events up to `time_s`, and gives the pushes that fall due."""
        begun = []
        while self._coming and self._coming[-1].at_s <= time_s:
            begun.append(self._coming.pop())
        if begun or self._active:
            lasting = self._active + [event for event in begun if event.kind != "push"]
            self._active = [event for event in lasting if event.until_s is None or time_s < event.until_s]
            self.off, self.covered = set(self._shares("off")), set(self._shares("cover"))
            self.slip, self._dropping = self._shares("slip"), self._shares("drop_frames")
        return [event for event in begun if event.kind == "push"]

    def drops_frame(self, robot: int) -> bool:
        return robot in self._dropping and self._random.random() < self._dropping[robot]

    def _shares(self, kind: str) -> dict[int, float]:
        return {event.robot: event.share for event in self._active if event.kind == kind}


def last_event_s(ring: Ring) -> float:
    return max((event.until_s or event.at_s for event in ring.sim.events), default=0.0)
