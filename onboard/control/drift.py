"""Telling a ring that cannot close from one that is only slow.

Biased sensors make the measured angles miss their sum, and then the law has no equilibrium: every robot
keeps the same error while the whole ring grows or shrinks. A robot can tell that case by itself. It adds up
how much its own driving should have changed its angle, its *effort*. In a ring that can close, the slowest
pattern of errors falls by 1/e in an effort of 2 / lambda times the error, where lambda is the ring
Laplacian's smallest positive eigenvalue. That effort is one *round*. An error that stays constant for
several rounds, while both neighbors keep pace, is the ring's closure error.
"""

import math
from enum import Enum

from msgspec import Struct
from msgspec.structs import replace

from onboard.ring.ring import Robot

# An error is constant if it lasted this many rounds, and this many more for each factor of e by which it
# varied meanwhile. While one robot searches or is blocked, errors fade four times more slowly than in a
# free ring, and one that is passing its peak looks constant for a while.
ROUNDS = 2.5
ROUNDS_PER_FACTOR = 4.0
# A stretch shorter than a search or a long drive may lie wholly within one, and needs up to this many more.
EPISODE_S = 30.0
EPISODE_ROUNDS_PER_FACTOR = 6.0
# The past is kept in spells of this many rounds, and this many of them.
SPELL_ROUNDS = 0.25
SPELLS = 64
# It also takes this much driving, as a share of the range, for the ranges to show who moved.
MIN_TRAVEL_SHARE = 0.015
# The two sides' changes must have the predicted ratio to this share, beyond the ranges' own doubt.
PACE_SHARE = 0.075
RANGE_DOUBT_SHARE = 0.002
# A corner's own driving hardly changes its ranges when cot(angle / 2) is under this, from 166 degrees.
STRAIGHT = 0.125


class Spell(Struct, array_like=True):
    """A stretch of time in which the error kept its sign."""

    sign: float
    lowest_rad: float  # of the error's size
    highest_rad: float
    previous_m: float  # the ranges at its start
    next_m: float
    effort_rad: float = 0.0
    travel_m: float = 0.0
    rounds: float = 0.0
    driven_s: float = 0.0

    def followed_by(self, later: "Spell") -> "Spell":
        return replace(
            self,
            lowest_rad=min(self.lowest_rad, later.lowest_rad),
            highest_rad=max(self.highest_rad, later.highest_rad),
            effort_rad=self.effort_rad + later.effort_rad,
            travel_m=self.travel_m + later.travel_m,
            rounds=self.rounds + later.rounds,
            driven_s=self.driven_s + later.driven_s,
        )


class Finding(Enum):
    DRIFTING = "drifting"  # the neighbors kept pace
    STALLED = "stalled"  # the robot did not move


class Drift:
    def __init__(self, robot: Robot) -> None:
        angles = [math.radians(angle) for angle in robot.formation.angles_deg]
        slower = 1.0
        if (
            robot.formation.law == "cosine"
        ):  # a corner's speed goes with sin^2, and slow ones hold up the rest
            speeds = [max(math.sin(angle) ** 2, 0.02) for angle in angles]
            slower = max(1.0, speeds[robot.number - 1] * sum(1 / speed for speed in speeds) / len(speeds))
        self.round_effort = slower / (1 - math.cos(math.tau / len(angles)))  # in multiples of the error

        # In a drift every side moves parallel to itself at one speed. Each end of a side then shortens it
        # by cot(angle / 2) for each metre of that.
        self._sine = math.sin(angles[robot.number - 1] / 2)
        self._own, previous, following = (
            1 / math.tan(angles[number - 1] / 2) for number in (robot.number, robot.previous, robot.next)
        )
        self._pace = complex(self._own + previous, self._own + following)

    def look_back(self, spells: list[Spell], now: Spell) -> tuple[Finding, Spell] | None:
        """The shortest stretch of the past, if any, in which driving failed to change the error, and why."""
        range_m, past = min(now.previous_m, now.next_m), now
        for spell in reversed(spells):
            past = spell.followed_by(past)
            varied = math.log(past.highest_rad / past.lowest_rad)
            per_factor = ROUNDS_PER_FACTOR + EPISODE_ROUNDS_PER_FACTOR * max(
                0.0, 1 - past.driven_s / EPISODE_S
            )
            if past.rounds < ROUNDS + per_factor * varied or past.travel_m < MIN_TRAVEL_SHARE * range_m:
                continue
            # Both sides at once: the previous as the real part, the next as the imaginary.
            shift_m = past.sign * past.travel_m * self._sine
            shortened = complex(past.previous_m - now.previous_m, past.next_m - now.next_m)
            if abs(self._own) > STRAIGHT and abs(shortened) < abs(shift_m * self._own) / 2 < abs(
                shift_m * self._pace
            ):
                return Finding.STALLED, past
            # The wheels' scale is not trusted, only the direction of that pair of changes.
            misfit_m = abs((shortened * self._pace.conjugate()).imag) / max(abs(self._pace), STRAIGHT)
            if misfit_m < PACE_SHARE * abs(shortened) + RANGE_DOUBT_SHARE * range_m:
                return Finding.DRIFTING, past
        return None
