"""Where the tags stand and where the robot stood, and so where each corner should appear.

Each tag is a square of its own, so a tower that was folded badly or stands askew does no harm.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from calibration.motion.eye import Eye
from calibration.motion.pilot import Pilot, Seen
from calibration.motion.survey import Survey
from onboard.geometry import Floats

# Columns of Scene.tags.
X, Y, HEIGHT, FACING, PITCH, ROLL = range(6)
_SQUARE = np.array([[0, -1, -1], [0, 1, -1], [0, 1, 1], [0, -1, 1]]) / 2
# Stands for the miss of a corner that a trial puts where the lens has no pixel.
_LOST_PX = 1000.0


@dataclass(frozen=True)
class Scene:
    stated: tuple[Eye, ...]
    ids: list[int]
    sizes_m: Floats  # (tags,)
    corrections: Floats  # (cameras, 7): see Eye.corrected
    tags: Floats  # (tags, 6), in the frame of the first stop
    poses: Floats  # (stops, 3): x_m, y_m, heading_rad, unwrapped

    @property
    def eyes(self) -> tuple[Eye, ...]:
        return tuple(eye.corrected(terms) for eye, terms in zip(self.stated, self.corrections, strict=True))

    def corners_m(self) -> Floats:
        """(tags, 4, 3)."""
        turns = Rotation.from_euler("xyz", self.tags[:, [ROLL, PITCH, FACING]]).as_matrix()
        return np.asarray(
            self.tags[:, None, :3] + self.sizes_m[:, None, None] * _SQUARE @ turns.transpose(0, 2, 1)
        )

    def misses_px(self, views: "Views") -> Floats:
        """(views, 8): from each corner that was seen to where the scene puts it."""
        body_m = in_body(self.corners_m()[views.tag], self.poses[views.stop, None])
        pixels = np.empty_like(views.corners_px)
        for camera, eye in enumerate(self.eyes):
            pixels[views.camera == camera] = eye.pixels(body_m[views.camera == camera])
        return np.nan_to_num(pixels - views.corners_px, nan=_LOST_PX).reshape(-1, 8)


@dataclass(frozen=True)
class Views:
    """One row for each time that a tag was seen, with indices into a Scene."""

    camera: NDArray[np.intp]
    tag: NDArray[np.intp]
    stop: NDArray[np.intp]
    corners_px: Floats  # (views, 4, 2)

    @classmethod
    def of(cls, stops: list[list[Seen]], ids: list[int]) -> "Views":
        rows = [(at, seen) for at, stop in enumerate(stops) for seen in stop if seen.tag_id in ids]
        camera, tag, stop = (
            np.array([(seen.camera, ids.index(seen.tag_id), at) for at, seen in rows], np.intp)
            .reshape(-1, 3)
            .T
        )
        return cls(camera, tag, stop, np.array([seen.corners_px for _, seen in rows]).reshape(-1, 4, 2))


def in_body(world_m: Floats, poses: Floats) -> Floats:
    level = (world_m[..., 0] - poses[..., 0] + 1j * (world_m[..., 1] - poses[..., 1])) * np.exp(
        -1j * poses[..., 2]
    )
    return np.stack([level.real, level.imag, world_m[..., 2]], axis=-1)


def first_guess(pilot: Pilot, survey: Survey) -> tuple[Scene, Views]:
    """With the stated cameras, every tag upright and facing the robot, and ranges from the tags' heights."""
    ids = sorted({seen.tag_id for stop in survey.stops for seen in stop})
    views = Views.of(survey.stops, ids)
    steps_rad = [
        survey.gain * commanded if measured is None else measured
        for commanded, measured in zip(survey.commanded_rad, survey.measured_rad, strict=True)
    ]
    poses = np.zeros((len(survey.stops), 3))
    poses[1:, 2] = np.cumsum(steps_rad)
    towers = [pilot.robot.towers[pilot.owners[tag_id] - 1] for tag_id in ids]
    tags = np.zeros((len(ids), 6))
    in_world = np.array([pilot.place(seen) for stop in survey.stops for seen in stop]) * np.exp(
        1j * poses[views.stop, 2]
    )
    for at, tower in enumerate(towers):
        places = in_world[views.tag == at]
        place = places[np.abs(np.subtract.outer(places, places)).sum(axis=1).argmin()]
        tags[at, :4] = place.real, place.imag, tower.height_m, np.angle(place) + math.pi
    sizes_m = np.array([tower.size_m for tower in towers])
    return Scene(pilot.eyes, ids, sizes_m, np.zeros((len(pilot.eyes), 7)), tags, poses), views
