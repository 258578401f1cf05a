"""Moves a robot and looks round, one at a time: a still picture has no blur, no rolling shutter, no delay."""

import math
from collections import Counter
from typing import NamedTuple, Protocol

import numpy as np

from calibration.motion.eye import Eye
from firmware_bridge.motors import STOP, Twist
from onboard.cameras.camera import Image
from onboard.geometry import Floats, Mount
from onboard.lens.match import fit_lens
from onboard.lens.model import Lens
from onboard.ring.ring import Robot
from onboard.vision.stills import find_tags

# Well clear of the motors' dead zone, and slow enough that the wheels do not slip.
SPEED_MPS = 0.12
TURN_RADPS = math.radians(60)
# After a move: time for the chassis to stop rocking, and so many of the motors' time constants.
_ROCKING_S = 0.2
_LAGS = 4


class Halted(Exception):
    """The calibration cannot go on. The message names the cause and the fix."""


class Rig(Protocol):
    """A robot, real or simulated. Either call may raise Halted."""

    def drive(self, twist: Twist) -> float:
        """Hold `twist` for one control period. Returns how many seconds it was held."""

    def frames(self) -> tuple[Image, ...]:
        """One from each camera, exposed after this call began."""


class Seen(NamedTuple):
    camera: int
    tag_id: int
    corners_px: Floats  # (4, 2), in a frame of the lens's own size


class Pilot:
    def __init__(self, rig: Rig, robot: Robot, lenses: tuple[Lens, ...]) -> None:
        self._rig, self.robot = rig, robot
        self.eyes = tuple(
            Eye(lens, Mount.of(camera)) for lens, camera in zip(lenses, robot.cameras, strict=True)
        )
        self.owners = {
            tags.id_of(number, face): number
            for number, tags in enumerate(robot.towers, 1)
            if number != robot.number
            for face in range(tags.faces)
        }

    def turn(self, angle_rad: float) -> float:
        """Returns the angle that was in fact commanded."""
        drive = self.robot.drive
        top = min(TURN_RADPS, math.radians(drive.max_turn_dps))
        return self._move(Twist(turn_radps=1), angle_rad, top, drive.max_accel_mps2 / drive.radius_m)

    def advance(self, distance_m: float) -> float:
        """Returns the distance that was in fact commanded."""
        drive = self.robot.drive
        return self._move(Twist(1), distance_m, min(SPEED_MPS, drive.max_speed_mps), drive.max_accel_mps2)

    def look(self) -> list[Seen]:
        """Other robots' tags, less any whose id is in two places."""
        seen = []
        for camera, (eye, image) in enumerate(zip(self.eyes, self._rig.frames(), strict=True)):
            height, width = image.shape
            tags = find_tags(image, fit_lens(eye.lens, (width, height)), self.robot.tags.family)
            counts = Counter(tag.id for tag in tags)
            seen += [
                Seen(camera, tag.id, eye.lens.pixels(tag.rays))
                for tag in tags
                if tag.id in self.owners and counts[tag.id] == 1
            ]
        return seen

    def place(self, seen: Seen) -> complex:
        """Roughly where a tag is in the body frame, x + iy, by the stated camera and its apparent height."""
        eye, tower = self.eyes[seen.camera], self.robot.towers[self.owners[seen.tag_id] - 1]
        rays = eye.rays(seen.corners_px)
        range_m = 2 * tower.size_m / np.linalg.norm(rays[2] + rays[3] - rays[0] - rays[1])
        return complex(*(eye.mount.position_m + range_m * rays.mean(axis=0))[:2])

    def _move(self, unit: Twist, amount: float, top_speed: float, acceleration: float) -> float:
        period_s = 1 / self.robot.control.rate_hz
        done = speed = 0.0
        while (left := abs(amount) - done) > abs(amount) * 1e-3:
            speed = min(
                top_speed,
                speed + acceleration * period_s,
                math.sqrt(2 * acceleration * left),
                left / period_s,
            )
            signed = math.copysign(speed, amount)
            done += speed * self._rig.drive(Twist(unit.forward_mps * signed, 0.0, unit.turn_radps * signed))
        waited_s = 0.0
        while waited_s < _ROCKING_S + _LAGS * self.robot.drive.lag_s:
            waited_s += self._rig.drive(STOP)
        return math.copysign(done, amount)
