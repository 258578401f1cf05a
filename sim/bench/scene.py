"""The bench's frames: a robot that drives and turns, while its two neighbors circle and spin."""

import cmath
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from onboard.cameras.camera import Frame
from onboard.geometry import Mount
from onboard.lens.load import lenses_of
from onboard.ring.ring import Ring
from onboard.ring.tables import Sim
from sim.body import build_body
from sim.render.renderer import Renderer

RANGE_M = (0.7, 1.5)
# Robots that take no part wait here, too far off to be seen.
_AWAY_M = 150.0


class Shot(NamedTuple):
    frame: Frame
    bearings_rad: dict[int, float]  # the truth, for each neighbor that is there


class Scene:
    """Seen by the first camera of robot `number`, which is built exactly as the ring file says."""

    def __init__(self, ring: Ring, number: int, seed: int, range_m: tuple[float, float] = RANGE_M) -> None:
        self.robot = ring.robot(number)
        self.lens = lenses_of(self.robot)[0]
        self.range_m = range_m
        self._renderer = Renderer([build_body(each, lenses_of(each), Sim()) for each in ring.robots], seed)
        self._phases = np.random.default_rng(seed).uniform(0, math.tau, (3, 3)).tolist()
        axis = Mount.of(self.robot.cameras[0]).rotation[:, 2]
        self._ahead_rad = math.atan2(axis[1], axis[0])
        # How far to either side the neighbors go, with room left for their towers in the frame.
        self._spread_rad = min(1.0, math.atan2(self.lens.size[0] / 2, self.lens.fx) * 1.1)
        if self.lens.model == "pinhole":
            self._spread_rad *= 0.65

    def shot(self, index: int, hidden: Collection[int] = ()) -> Shot:
        """Frame `index` at the ring's rate, without the robots in `hidden`."""
        robot = self.robot
        time_s = index / robot.control.rate_hz
        turn, ahead, left = self._phases[0]
        heading_rad = turn + 0.5 * math.sin(0.8 * time_s)
        here = 0.3 * complex(math.sin(0.5 * time_s + ahead), math.sin(0.4 * time_s + left))
        poses = np.tile([_AWAY_M, 0.0, 0.0], (len(robot.towers), 1))
        poses[robot.number - 1] = here.real, here.imag, heading_rad
        bearings_rad = {}
        sides = ((robot.previous, -1, self._phases[1]), (robot.next, 1, self._phases[2]))
        for number, side, (swing, reach, spin) in sides:
            if number not in hidden:
                near_m, far_m = self.range_m
                range_m = near_m + (far_m - near_m) * (1 + math.sin(0.9 * time_s + reach)) / 2
                aside = side * (0.72 + 0.28 * math.sin(1.2 * time_s + swing))
                bearings_rad[number] = self._ahead_rad + self._spread_rad * aside
                there = here + cmath.rect(range_m, heading_rad + bearings_rad[number])
                poses[number - 1] = there.real, there.imag, spin + side * 0.6 * time_s
        return Shot(Frame(self._renderer.frame(robot.number, 0, poses), time_s), bearings_rad)
