"""When to rest.

Biased sensors make the measured angles miss their sum, and then the law has no equilibrium: every robot
keeps the same error while the whole ring grows or shrinks. A robot can tell that case by itself. It adds up
how much its own driving should have changed its angle, its *effort*. In a ring that can close, even the
slowest pattern of errors fades within an effort of 2 / lambda times the error, where lambda is the ring
Laplacian's smallest positive eigenvalue. An error that outlasts that is the ring's closure error, and the
robot widens its rest band to hold it. A neighbor that is blocked or searching can fake this for a while, so
the first time is only a suspicion: the robot pauses until the ring is quiet, then drives once more.
"""

import math

from msgspec import Struct

from onboard.control.corner import Corner
from onboard.ring.tables import Formation

# Rest inside the first and wake outside the second: with the vision's own bias, still within 0.3 degrees.
REST_RAD = math.radians(0.1)
WAKE_RAD = math.radians(0.21)
# Averages ten frames, so that noise does not wake the robot, while a push does at once.
FILTER_S = 0.3
# The band is this much wider than the closure error, so that the whole ring's share fits inside it.
HEADROOM = 1.1
# An error counts as constant while it keeps within this share of itself, or within some play: the
# filter's noise, or the swing of robots that keep waking each other. The more it wandered, the longer it must last.
STEADY_SHARE = 0.25
PLAYS_RAD = (math.radians(0.08), math.radians(0.45))
WANDER_WEIGHT = 3.0
# It has to outlast this many time constants of the slowest pattern, in which that would fall by 78%.
PATIENCE = 1.5
# And this much driving, as a share of the range, so that the ranges show whether the robot really moved.
MIN_TRAVEL_SHARE = 0.015
MIN_DRIVEN_S = 1.5
# They show too little when cos(angle / 2) is under this, from 166 degrees.
STRAIGHT = 0.125
# The pause that follows a suspicion. An error of at least this share of it, within this time, confirms it.
QUIET_S = 4.0
CONFIRMING_SHARE = 0.5
SUSPICION_S = 200.0
# A band that the error has left narrows again, slowly enough to survive a push.
FORGET_S = 20.0
# Bench calibrations repeat to about 1.5 degrees. A closure error over this is a fault, not a tolerance.
UNCLOSED_RAD = math.radians(0.3)
UNCLOSED_SHARE = 0.025
# Wheels that do not turn at a crawl are pulsed at a speed that doubles from the first up to the second.
FIRST_CREEP_MPS = 0.015
MAX_CREEP_MPS = 0.06
# After driving this long to no effect, the robot spares its motors for a while.
STUCK_S = 15.0
STUCK_PAUSE_S = 3.0


def patience(formation: Formation, number: int) -> float:
    """The effort, in multiples of the error, after which a constant error is taken for the closure error."""
    angles = formation.angles_deg
    slowest = 2 - 2 * math.cos(math.tau / len(angles))
    slower = 1.0
    if formation.law == "cosine":  # a corner's speed goes with sin^2, and slow corners hold up the rest
        speeds = [max(math.sin(math.radians(angle)) ** 2, 0.02) for angle in angles]
        slower = max(1.0, speeds[number - 1] * sum(1 / speed for speed in speeds) / len(speeds))
    return PATIENCE * 2 / slowest * slower


def unclosed_rad(target_rad: float) -> float:
    return UNCLOSED_RAD + UNCLOSED_SHARE * min(target_rad, math.tau - target_rad)


class Spell(Struct):
    """A stretch of time in which the error has kept within some play of itself."""

    lowest_rad: float
    highest_rad: float
    previous_m: float  # the ranges at its start
    next_m: float
    effort_rad: float = 0.0
    driven_s: float = 0.0

    def outlasts(self, error_rad: float, needed: float, least_effort_rad: float) -> bool:
        size_rad = max(abs(error_rad), (self.highest_rad - self.lowest_rad) * WANDER_WEIGHT)
        return (
            self.effort_rad * error_rad > 0
            and abs(self.effort_rad) > max(needed * size_rad, least_effort_rad)
            and self.driven_s > MIN_DRIVEN_S
        )


class Settling(Struct):
    error_rad: float = 0.0  # target minus angle, filtered, as are the ranges
    previous_m: float = 0.0
    next_m: float = 0.0
    resting: bool = True
    closure_rad: float = 0.0  # confirmed
    suspected_rad: float = 0.0
    suspected_s: float = 0.0  # left until the suspicion lapses
    pause_s: float = 0.0  # left of the rest that follows it
    spells: list[Spell] = []  # one for each of PLAYS_RAD
    creep_mps: float = 0.0
    futile_s: float = 0.0
    stuck_s: float = 0.0  # left of the pause

    def absorbed_rad(self) -> float:
        """How much of the present error is the ring's, and not worth driving for."""
        closure_rad = self.suspected_rad if self.pause_s else self.closure_rad
        return abs(closure_rad) if closure_rad * self.error_rad > 0 else 0.0

    def update(self, corner: Corner, error_rad: float, velocity: complex, dt_s: float, needed: float) -> None:
        """`velocity` is the robot's own, in the body frame; `needed` is its `patience`."""
        follow = min(1.0, dt_s / FILTER_S) if self.spells else 1.0
        self.error_rad += (error_rad - self.error_rad) * follow
        self.previous_m += (corner.previous_m - self.previous_m) * follow
        self.next_m += (corner.next_m - self.next_m) * follow
        self.stuck_s = max(0.0, self.stuck_s - dt_s)
        self.suspected_s = max(0.0, self.suspected_s - dt_s)
        if self.pause_s:
            self.pause_s = max(0.0, self.pause_s - dt_s) if self.resting else QUIET_S
        if not self.spells:
            self.spells = [self._new_spell() for _ in PLAYS_RAD]
        self._watch_spells(corner, (velocity * corner.bisector.conjugate()).real * dt_s, dt_s, needed)

        rest_rad = max(REST_RAD, HEADROOM * self.absorbed_rad() + REST_RAD / 2)
        wake_rad = WAKE_RAD + HEADROOM * (rest_rad - REST_RAD)
        if self.resting:
            self.resting, self.futile_s = abs(self.error_rad) <= wake_rad, 0.0
            if abs(self.error_rad) < abs(self.closure_rad):
                self.closure_rad += (self.error_rad - self.closure_rad) * min(1.0, dt_s / FORGET_S)
        else:
            # The second test keeps an error that is only passing through zero from counting as rest.
            self.resting = abs(self.error_rad) <= rest_rad and abs(error_rad) <= wake_rad

    def _watch_spells(self, corner: Corner, moved_m: float, dt_s: float, needed: float) -> None:
        error = self.error_rad
        opening_radpm = corner.opening_radpm
        least_effort_rad = MIN_TRAVEL_SHARE * min(self.previous_m, self.next_m) * opening_radpm
        for index, (spell, play_rad) in enumerate(zip(self.spells, PLAYS_RAD, strict=True)):
            spell.lowest_rad, spell.highest_rad = min(spell.lowest_rad, error), max(spell.highest_rad, error)
            spell.effort_rad += moved_m * opening_radpm
            spell.driven_s += 0.0 if self.resting else dt_s
            if spell.highest_rad - spell.lowest_rad > max(STEADY_SHARE * abs(error), play_rad):
                self.spells[index] = self._new_spell()
            elif not self.resting and spell.outlasts(error, needed, least_effort_rad):
                self._conclude(spell, corner)
                self.spells = [self._new_spell() for _ in PLAYS_RAD]
                return

    def _conclude(self, spell: Spell, corner: Corner) -> None:
        """Driving did not change the error. Either the neighbors kept pace, or the robot did not move."""
        # Driving along the bisector changes both ranges, except at a straight corner.
        along = abs(math.cos(corner.angle_rad / 2))
        expected_m = 2 * along * abs(spell.effort_rad) / corner.opening_radpm
        changed_m = abs(self.previous_m - spell.previous_m) + abs(self.next_m - spell.next_m)
        if changed_m >= expected_m / 2 or along < STRAIGHT:
            self._absorb()
            return
        self.creep_mps = min(MAX_CREEP_MPS, max(FIRST_CREEP_MPS, 2 * self.creep_mps))
        self.futile_s += spell.driven_s
        if self.futile_s > STUCK_S and self.creep_mps == MAX_CREEP_MPS:
            self.futile_s, self.stuck_s = 0.0, STUCK_PAUSE_S

    def _absorb(self) -> None:
        error, self.futile_s = self.error_rad, 0.0
        known = error * self.closure_rad > 0 and abs(error) < 2 * abs(self.closure_rad) + WAKE_RAD
        again = self.suspected_s and not self.pause_s and error / self.suspected_rad > CONFIRMING_SHARE
        if known or again:
            self.closure_rad, self.suspected_s, self.pause_s = error, 0.0, 0.0
        else:
            self.suspected_rad, self.suspected_s, self.pause_s = error, SUSPICION_S, QUIET_S

    def _new_spell(self) -> Spell:
        return Spell(self.error_rad, self.error_rad, self.previous_m, self.next_m)
