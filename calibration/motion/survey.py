"""Turning in place, step by step, and noting every tag at every stop."""

import cmath
import math
import statistics
from dataclasses import dataclass

from tqdm import tqdm

from calibration.motion.pilot import Halted, Pilot, Seen

# Even a 62-degree lens sees each tower from three stops. It does not divide a turn, so the second turn
# puts the towers on new pixels.
STEP_RAD = math.radians(16)
# Wherever the robot starts, it meets every tower twice.
TURNS = 2
# Skid steering on carpet turns about half as far as a wheel model says. Outside this, something is broken.
_GAIN_RANGE = (0.25, 3.0)
_STEPS_TO_JUDGE = 3


@dataclass(frozen=True)
class Survey:
    stops: list[list[Seen]]
    commanded_rad: list[float]  # from each stop to the next
    measured_rad: list[float | None]  # likewise, roughly; None where the two stops share no tag
    gain: float  # measured over commanded, roughly


def survey(pilot: Pilot) -> Survey:
    stops, gain = [pilot.look()], 1.0
    commanded_rad: list[float] = []
    measured_rad: list[float | None] = []
    gains: list[float] = []
    with tqdm(
        total=360 * TURNS, desc="Turning", bar_format="{l_bar}{bar}| {elapsed}", leave=False, disable=None
    ) as bar:
        while gain * sum(commanded_rad) < TURNS * math.tau:
            commanded_rad.append(pilot.turn(STEP_RAD))
            stops.append(pilot.look())
            measured_rad.append(turn_rad := _turn_between(pilot, *stops[-2:]))
            if turn_rad is not None:
                gains.append(turn_rad / commanded_rad[-1])
            if len(gains) >= _STEPS_TO_JUDGE:
                gain = _credible(statistics.median(gains))
            bar.update(min(360 * TURNS, round(math.degrees(gain * sum(commanded_rad)))) - bar.n)

    # A ring of three has only two other towers, so that must do, and the grade says whether it did.
    needed = min(3, len(pilot.robot.towers) - 1)
    owners = sorted({pilot.owners[seen.tag_id] for stop in stops for seen in stop})
    if len(owners) < needed:
        saw = (
            f"only the tower of robot {' and '.join(map(str, owners))}"
            if owners
            else "no other robot's tower"
        )
        raise Halted(
            f"In {TURNS} turns the robot saw {saw}. Stand {needed} or more round it, 0.6 to 1.5 m away and "
            "in good light, and check [tags] against what is printed on them."
        )
    if len(gains) < _STEPS_TO_JUDGE:
        raise Halted("The towers were read too seldom to follow the turn. Bring them nearer, or add light.")
    return Survey(stops, commanded_rad, measured_rad, gain)


def _turn_between(pilot: Pilot, before: list[Seen], after: list[Seen]) -> float | None:
    then, now = ({seen[:2]: pilot.place(seen) for seen in stop} for stop in (before, after))
    turns = [cmath.phase(then[key] / now[key]) for key in then.keys() & now.keys()]
    return statistics.median(turns) if turns else None


def _credible(gain: float) -> float:
    low, high = _GAIN_RANGE
    if low <= gain <= high:
        return gain
    if gain < -low:
        raise Halted(
            "The robot turns right when told to turn left. Check its wheels with `ringform motors test`."
        )
    raise Halted(
        f"The robot turns {abs(gain):.0%} as far as it is told to. Check that it stands on the floor, that "
        "`ringform motors test` passes, and that [drive] is roughly right."
    )
