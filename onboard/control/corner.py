"""The robot's corner of the ring: its two neighbors and the angle between them."""

import cmath
import math
from typing import NamedTuple

from onboard.control.law import SINE_FLOOR, angle_between, bisector

# Nearer than any two robots can stand. It keeps a remembered tower that the robot drove onto finite.
_NEAREST_M = 1e-3


class Corner(NamedTuple):
    p: complex  # unit vectors in the body frame
    q: complex
    previous_m: float
    next_m: float
    angle_rad: float
    bisector: complex

    @classmethod
    def between(cls, previous: complex, following: complex) -> "Corner":
        p, q = cmath.rect(1, cmath.phase(previous)), cmath.rect(1, cmath.phase(following))
        angle = angle_between(p, q)
        return cls(
            p, q, max(abs(previous), _NEAREST_M), max(abs(following), _NEAREST_M), angle, bisector(p, angle)
        )

    @property
    def opening_radpm(self) -> float:
        """How much the angle opens for each metre along the bisector."""
        return max(math.sin(self.angle_rad / 2), SINE_FLOOR) * (1 / self.previous_m + 1 / self.next_m)
