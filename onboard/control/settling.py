"""When to rest: inside a band round the target, which widens to hold an error that the ring cannot close."""

import math

from msgspec import Struct

from onboard.control.corner import Corner
from onboard.control.drift import SPELL_ROUNDS, SPELLS, Drift, Finding, Spell

# Rest inside the first and wake outside the second: with the vision's own bias, still within 0.3 degrees.
REST_RAD = math.radians(0.1)
WAKE_RAD = math.radians(0.21)
# Averages ten frames, so that noise does not wake the robot, while a push does at once.
FILTER_S = 0.3
# The band is this much wider than the closure error, so that the whole ring's share fits inside it.
HEADROOM = 1.1
# A band that the error has left narrows again, slowly enough to survive a push.
FORGET_S = 20.0
# An error that leaps by this, and by this share of itself, was pushed.
PUSH_RAD = math.radians(1)
PUSH_SHARE = 0.25
# Bench calibrations repeat to about 1.5 degrees. A closure error over this is a fault, not a tolerance.
UNCLOSED_RAD = math.radians(0.3)
UNCLOSED_SHARE = 0.025
# Wheels that do not turn at a crawl are pulsed at a speed that doubles from the first up to the second.
FIRST_CREEP_MPS = 0.015
MAX_CREEP_MPS = 0.06
# After driving this long to no effect, the robot spares its motors for a while.
STUCK_S = 15.0
STUCK_PAUSE_S = 3.0


def unclosed_rad(target_rad: float) -> float:
    return UNCLOSED_RAD + UNCLOSED_SHARE * min(target_rad, math.tau - target_rad)


class Settling(Struct):
    error_rad: float = 0.0  # target minus angle, filtered, as are the ranges
    previous_m: float = 0.0
    next_m: float = 0.0
    resting: bool = True
    closure_rad: float = 0.0
    spells: list[Spell] = []
    creep_mps: float = 0.0
    futile_s: float = 0.0
    stuck_s: float = 0.0  # left of the pause

    def absorbed_rad(self) -> float:
        """How much of the present error is the ring's, and not worth driving for."""
        return abs(self.closure_rad) if self.closure_rad * self.error_rad > 0 else 0.0

    def update(self, corner: Corner, error_rad: float, velocity: complex, dt_s: float, drift: Drift) -> None:
        """`velocity` is the robot's own, in the body frame."""
        follow = min(1.0, dt_s / FILTER_S) if self.spells else 1.0
        if abs(error_rad - self.error_rad) > PUSH_RAD + PUSH_SHARE * abs(self.error_rad):
            # What went before says nothing of drift now, and a robot that had given up tries again.
            self.spells = []
            if abs(self.closure_rad) > unclosed_rad(corner.angle_rad + error_rad):
                self.closure_rad = 0.0
        self.error_rad += (error_rad - self.error_rad) * follow
        self.previous_m += (corner.previous_m - self.previous_m) * follow
        self.next_m += (corner.next_m - self.next_m) * follow
        self.stuck_s = max(0.0, self.stuck_s - dt_s)
        self._watch(corner, (velocity * corner.bisector.conjugate()).real * dt_s, dt_s, drift)

        size_rad = abs(self.error_rad)
        rest_rad = max(REST_RAD, HEADROOM * self.absorbed_rad() + REST_RAD / 2)
        wake_rad = rest_rad + WAKE_RAD - REST_RAD
        if self.resting:
            self.resting, self.futile_s = size_rad <= wake_rad, 0.0
            if size_rad * HEADROOM < abs(self.closure_rad):
                self.closure_rad *= 1 - min(1.0, dt_s / FORGET_S)
        else:
            # The second test keeps an error that is only passing through zero from counting as rest.
            self.resting = size_rad <= rest_rad and abs(error_rad) <= wake_rad

    def _watch(self, corner: Corner, moved_m: float, dt_s: float, drift: Drift) -> None:
        now = self._new_spell()
        if not self.spells or self.spells[-1].sign != now.sign:
            self.spells = [self._new_spell()]
        if not self.resting:
            now.travel_m, now.driven_s = moved_m * now.sign, dt_s
            now.effort_rad = now.travel_m * corner.opening_radpm
            now.rounds = now.effort_rad / max(now.highest_rad, REST_RAD) / drift.round_effort
        self.spells[-1] = self.spells[-1].followed_by(now)
        if self.spells[-1].rounds < SPELL_ROUNDS:
            return

        found = drift.look_back(self.spells, self._new_spell())
        self.spells = [*([] if found else self.spells[1 - SPELLS :]), self._new_spell()]
        if found and found[0] is Finding.DRIFTING:
            # Robots that rested first have taken some of this one's error. Its mean is the fair share.
            mean_rad = found[1].effort_rad / found[1].rounds / drift.round_effort
            self.closure_rad, self.futile_s = now.sign * max(mean_rad, now.highest_rad), 0.0
        elif found:
            self.creep_mps = min(MAX_CREEP_MPS, max(FIRST_CREEP_MPS, 2 * self.creep_mps))
            self.futile_s += found[1].driven_s
            if self.futile_s > STUCK_S and self.creep_mps == MAX_CREEP_MPS:
                self.futile_s, self.stuck_s = 0.0, STUCK_PAUSE_S

    def _new_spell(self) -> Spell:
        size_rad = max(abs(self.error_rad), REST_RAD / 10)
        return Spell(math.copysign(1, self.error_rad), size_rad, size_rad, self.previous_m, self.next_m)
