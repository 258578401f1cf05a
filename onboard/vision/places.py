"""Groups of tags that stand together in the image, and the windows that hold them. No tower fit is needed."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from onboard.lens.model import Lens
from onboard.vision.detector import EDGE_PX, Detection
from onboard.vision.follower import TOWER_SIZES
from onboard.vision.windows import MAX_BOW, Crop, View, Window, bow

# A window allows for a prediction that is wrong by these pixels, this share of the tag's size and this
# share of its step since the last frame.
SLACK_PX = 4
SLACK_SIZES = 0.15
SLACK_STEPS = 0.25
# Beside a lone face there is room for the next one.
NEXT_FACE_SIZES = 0.7
# In its own window a tag is decimated to no less than this, tall and wide: more than the search allows it.
DECIMATED_PX = (16, 11)
# Only a tag that spans more than this can be bent enough to matter, so smaller ones are not examined.
BENDABLE_RAD = 0.1


@dataclass(slots=True)
class Place:
    """One robot's tags."""

    robot: int
    tags: list[Detection]
    step: complex = 0j  # in pixels, u + iv: how far they should have moved since they were seen
    unseen_s: float = 0.0

    def holds(self, robot: int | None, tag: Detection) -> bool:
        """Whether that robot's `tag` could be a face of the same tower."""
        first = self.tags[0]
        apart_px = abs(first.centre + self.step - tag.centre)
        return robot == self.robot and apart_px < TOWER_SIZES * min(first.size_px, tag.size_px)

    def window(self, lens: Lens, extent: float) -> Window:
        """`extent` is the whole tag's side over its detected square's."""
        size_px = self.tags[0].size_px
        if size_px > BENDABLE_RAD * lens.fx and (view := self._view(lens, extent)):
            return view
        slack_px = SLACK_PX + SLACK_SIZES * size_px + SLACK_STEPS * abs(self.step)
        margin_px = max(EDGE_PX, size_px * (extent - 1) / 2) + slack_px
        (u0, v0), _, _, (u3, v3) = self.tags[0].corners_px
        sides_px = math.hypot(u3 - u0, v3 - v0), max(math.dist(*tag.corners_px[:2]) for tag in self.tags)
        decimate = min(max(sides_px) / DECIMATED_PX[0], min(sides_px) / DECIMATED_PX[1])
        # Beside the tag is at right angles to its upright edge, however the camera is mounted.
        beside = NEXT_FACE_SIZES if len(self.tags) == 1 else 0.0
        return self._crop(
            self.step, margin_px + beside * abs(v3 - v0), margin_px + beside * abs(u3 - u0), decimate
        )

    def wide_window(self, extent: float) -> Crop:
        """A larger and finer window, for tags that were not where they should be."""
        size_px = self.tags[0].size_px
        margin_px = EDGE_PX + size_px * (extent / 2 + NEXT_FACE_SIZES / 2) + abs(self.step) / 2
        return self._crop(self.step / 2, margin_px, margin_px, size_px / 1.6 / DECIMATED_PX[0])

    def _crop(self, step: complex, across_px: float, down_px: float, decimate: float) -> Crop:
        us, vs = zip(*[corner for tag in self.tags for corner in tag.corners_px], strict=True)
        return Crop(
            int(min(us) + step.real - across_px),
            int(min(vs) + step.imag - down_px),
            int(max(us) + step.real + across_px) + 2,
            int(max(vs) + step.imag + down_px) + 2,
            max(1, int(decimate)),
        )

    def _view(self, lens: Lens, extent: float) -> View | None:
        corners_px = np.array([tag.corners_px for tag in self.tags])
        corners = lens.rays(corners_px + np.array([self.step.real, self.step.imag])).reshape(-1, 4, 3)
        if not bow(lens, corners).max() > MAX_BOW:
            return None
        ray = corners.sum(axis=(0, 1))
        reach_rad = math.acos(max(0.5, (corners @ ray).min() / np.linalg.norm(ray)))
        tag_rad = float(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max())
        return View.towards(
            lens, ray, math.tan(reach_rad) * extent + NEXT_FACE_SIZES * tag_rad, tag_rad / 1.8
        )


def gather(tags: Iterable[Detection], owner: Callable[[int], int | None]) -> list[Place]:
    places: list[Place] = []
    for tag in tags:
        robot = owner(tag.id)
        for place in places:
            if place.holds(robot, tag) and all(other.id != tag.id for other in place.tags):
                place.tags.append(tag)
                break
        else:
            if robot is not None:
                places.append(Place(robot, [tag]))
    return places
