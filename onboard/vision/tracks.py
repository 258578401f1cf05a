"""Following tags from frame to frame. A track is a place in the image, so it needs no tower fit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from onboard.cameras.camera import Image
from onboard.geometry import Floats
from onboard.lens.model import Lens
from onboard.vision.detector import EDGE_PX, Detection
from onboard.vision.windows import MAX_BOW, Crop, View, Window, bow

# The faces of one tower lie within this many tag sizes of each other.
TOWER_SIZES = 1.8
# A window allows for a prediction that is wrong by these pixels, this share of the tag's size and this
# share of its step since the last frame.
SLACK_PX = 3
SLACK_SIZES = 0.1
SLACK_STEPS = 0.25
# Beside a lone face there is room for the next one to turn into view.
NEXT_FACE_SIZES = 0.5
# A tracked tag is decimated to no less than this, tall and wide: a little more than the search dares.
DECIMATED_PX = (13, 9)
# Only a tag that spans more than this can be bent enough to matter, so smaller ones are not examined.
BENDABLE_RAD = 0.15
# Grey levels of mean difference, within which a place still shows the same thing.
SAME_PICTURE = 10


@dataclass(slots=True)
class Track:
    """The tags of one robot that stand together."""

    robot: int
    tags: list[Detection]
    velocity: complex = 0j  # pixels a second, u + iv
    turn_radps: float = 0.0  # the robot's own turn, which `velocity` includes
    unseen_s: float = 0.0
    picture: Image | None = None  # kept only for a robot that is in two places

    def window(self, step: complex, lens: Lens, extent: float, faces: int) -> Window:
        """Where to look once the tags have moved by `step` pixels."""
        size_px = self.tags[0].size_px
        slack_px = SLACK_PX + SLACK_SIZES * size_px + SLACK_STEPS * abs(step)
        if size_px > BENDABLE_RAD * lens.fx and (view := self._view(step, lens, extent)):
            return view
        (u0, v0), _, _, (u3, v3) = self.tags[0].corners_px
        beside = NEXT_FACE_SIZES if faces > 1 and len(self.tags) == 1 else 0.0
        margin_px = max(EDGE_PX, size_px * (extent - 1) / 2) + slack_px
        width_px = max([math.dist(*tag.corners_px[:2]) for tag in self.tags])
        tall_px = math.hypot(u3 - u0, v3 - v0)
        decimate = min(max(tall_px, width_px) / DECIMATED_PX[0], min(tall_px, width_px) / DECIMATED_PX[1])
        # Across the tag is at right angles to its upright edge, however the camera is mounted.
        across_px, down_px = margin_px + beside * abs(v3 - v0), margin_px + beside * abs(u3 - u0)
        return self._crop(step, across_px, down_px, max(1, int(decimate)))

    def wide_window(self, step: complex, extent: float) -> Crop:
        """A larger and finer window, for tags that were not where they should be."""
        size_px = self.tags[0].size_px
        margin_px = EDGE_PX + size_px * extent / 2 + abs(step) / 2
        return self._crop(step / 2, margin_px, margin_px, max(1, int(size_px / 2 / DECIMATED_PX[0])))

    def step_for_turn(self, turn_rad: float, up: Floats, lens: Lens) -> complex:
        """How far the tags move when the robot turns left by `turn_rad`. `up` is in the optical frame."""
        centre = self.tags[0].centre
        ray = lens.rays([centre.real, centre.imag])[0]
        axial = up * (up @ ray)
        turned = axial + (ray - axial) * math.cos(turn_rad) - np.cross(up, ray) * math.sin(turn_rad)
        u, v = lens.pixels(turned)[0].tolist()
        return complex(u, v) - centre if math.isfinite(u + v) else 0j

    def remember(self, image: Image) -> None:
        self.picture = self._picture_in(image).copy()

    def still_there(self, image: Image) -> bool:
        """Whether the place looks as it did, although nothing could be read there."""
        if self.picture is None:
            return False
        return cv2.norm(self.picture, self._picture_in(image), cv2.NORM_L1) < SAME_PICTURE * self.picture.size

    def _picture_in(self, image: Image) -> Image:
        left, top, right, bottom, _ = self._crop(0j, 1, 1, 1)
        return image[top:bottom, left:right]

    def _crop(self, step: complex, across_px: float, down_px: float, decimate: int) -> Crop:
        us, vs = zip(*[corner for tag in self.tags for corner in tag.corners_px], strict=True)
        return Crop(
            int(min(us) + step.real - across_px),
            int(min(vs) + step.imag - down_px),
            int(max(us) + step.real + across_px) + 2,
            int(max(vs) + step.imag + down_px) + 2,
            decimate,
        )

    def _view(self, step: complex, lens: Lens, extent: float) -> View | None:
        corners_px = np.array([tag.corners_px for tag in self.tags])
        corners = lens.rays(corners_px + np.array([step.real, step.imag])).reshape(-1, 4, 3)
        if not bow(lens, corners).max() > MAX_BOW:
            return None
        ray = corners.sum(axis=(0, 1))
        reach = math.acos(max(0.5, (corners @ ray).min() / np.linalg.norm(ray)))
        tag_rad = float(np.linalg.norm(corners[0] - np.roll(corners[0], 1, axis=0), axis=1).max())
        return View.towards(lens, ray, math.tan(reach) * extent, tag_rad / 1.5)


def gather(detections: Sequence[Detection], owner: Callable[[int], int | None]) -> list[Track]:
    """A new track for each group of one robot's tags."""
    tracks: list[Track] = []
    for tag in detections:
        if (robot := owner(tag.id)) is None:
            continue
        for track in tracks:
            first = track.tags[0]
            if (
                track.robot == robot
                and abs(first.centre - tag.centre) < TOWER_SIZES * min(first.size_px, tag.size_px)
                and all(other.id != tag.id for other in track.tags)
            ):
                track.tags.append(tag)
                break
        else:
            tracks.append(Track(robot, [tag]))
    return tracks


def step_between(before: Sequence[Track], track: Track) -> complex | None:
    """How far `track` has moved since `before`: the least that any of its ids can have."""
    steps = [
        tag.centre - old.centre
        for earlier in before
        if earlier.robot == track.robot and not earlier.unseen_s
        for old in earlier.tags
        for tag in track.tags
        if tag.id == old.id
    ]
    return min(steps, key=abs, default=None)


def add_new(known: list[Detection], found: Sequence[Detection]) -> list[Detection]:
    """Adds to `known` the tags that it lacks, and returns them. Windows overlap, so most are not new."""
    start = len(known)
    for tag in found:
        if not any(tag.id == old.id and abs(tag.centre - old.centre) < tag.size_px / 4 for old in known):
            known.append(tag)
    return known[start:]
