"""Following tags from frame to frame without the detector.

A tag's corners are predicted from their last motion and the robot's turn, its edges are measured there, and
its cells are read back. Only a tag that still shows its own code is kept, so nothing is reported on trust.
"""

import math
from collections.abc import Callable
from functools import cache

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.cameras.camera import Image
from onboard.geometry import Floats
from onboard.lens.model import Lens
from onboard.ring.tables import Family
from onboard.tag_images import square_cells, tag_image, total_cells
from onboard.vision.detector import FAINTEST, Detector
from onboard.vision.edges import cross, refine, sample
from onboard.vision.tag import Tag

# Of all its cells, borders included. Whatever hides an edge spoils a whole row of them.
MAX_WRONG_CELLS = 2
# Nearer to the frame's edge than this, a tag's edge cannot be measured from both sides.
CLEAR_PX = 3
# A face that turns away is dropped at this width of a cell: blur then pulls its edges out of place.
MIN_CELL_PX = 1.8
# A step of more tag sizes than this is a jump, and says nothing of the next step.
MAX_STEP_SIZES = 1.5
# The faces of one tower lie within this many tag sizes of each other.
TOWER_SIZES = 1.8
_PASSES = 2
_AFTER = [np.roll(np.arange(4), -steps) for steps in (1, 2, 3)]


class Follower:
    """`up` is the body's upright axis in the optical frame. `owner` gives the robot that carries an id."""

    def __init__(
        self, lens: Lens, detector: Detector, up: Floats, owner: Callable[[int], int | None]
    ) -> None:
        self.tags: list[Tag] = []  # of the last frame
        self.predicted = np.empty((0, 4, 3))  # their corners in this one
        self._lens, self._detector, self._up, self._owner = lens, detector, up, owner
        self._rays = self._still = self._rates = self.predicted
        self._elapsed_s = 1.0

    def follow(self, image: Image, elapsed_s: float, turn_radps: float) -> list[Tag | None]:
        """Each tag of the last frame as it is in this one, or None where it cannot be confirmed."""
        self._elapsed_s = elapsed_s
        if not self.tags:
            return []
        # Where the corners would be if only this robot had moved. The rates hold all other motion.
        turn_rad = turn_radps * elapsed_s
        self._still = self._rays @ cv2.Rodrigues(self._up * turn_rad)[0] if turn_rad else self._rays
        self.predicted = self._still + self._rates * elapsed_s
        rays, settled = refine(image, self._lens, self._detector, self.predicted, _PASSES)

        # Scaled by these, the rays end at the corners of a parallelogram, so cells lie evenly between.
        b, c, d = [rays.take(corners, axis=1) for corners in _AFTER]
        lengths = (cross(b, c) * d).sum(axis=2, keepdims=True)
        places = _places(self._detector.family) @ (rays * np.abs(lengths))
        pixels = self._lens.pixels(places).reshape(len(rays), -1, 2)
        greys = sample(image, pixels[:, 4:].astype(np.float32))
        whites, contrasts = zip(*[_code(self._detector.family, tag.id) for tag in self.tags], strict=True)
        levels = np.array(contrasts) @ greys[..., None]
        wrong = ((greys > levels[:, 0]) != whites).sum(axis=1).tolist()
        contrast, corners = levels[:, 1, 0].tolist(), pixels[:, :4].tolist()
        return [
            Tag(tag.id, pixels[at, :4], rays[at])
            if settled[at]
            and wrong[at] <= MAX_WRONG_CELLS
            and contrast[at] > FAINTEST
            and self._fits(corners[at])
            else None
            for at, tag in enumerate(self.tags)
        ]

    def take(self, tags: list[Tag], all_followed: bool) -> None:
        """End the frame with these tags. `all_followed` says that they are the last frame's, in order."""
        rays = np.array([tag.rays for tag in tags]).reshape(-1, 4, 3)
        steps = rays - self._still if all_followed and tags else self._steps(tags, rays)
        self.tags, self._rays, self._rates = tags, rays, steps / self._elapsed_s

    def _steps(self, tags: list[Tag], rays: Floats) -> Floats:
        """How each tag has moved. A new face moves as its tower does; a new tower is taken to be still."""
        steps = np.zeros_like(rays)
        centres = rays.mean(axis=1).tolist()
        sizes = np.linalg.norm(rays[:, 0] - rays[:, 3], axis=1).tolist()
        before = self._still.mean(axis=1).tolist()
        known = []
        for at, tag in enumerate(tags):
            twins = [
                (math.dist(centres[at], before[n]), n) for n, old in enumerate(self.tags) if old.id == tag.id
            ]
            distance, nearest = min(twins, default=(math.inf, 0))
            if distance < MAX_STEP_SIZES * sizes[at]:
                steps[at] = rays[at] - self._still[nearest]
                known.append(at)
        for at in set(range(len(tags))).difference(known):
            for other in known:
                same_robot = self._owner(tags[at].id) == self._owner(tags[other].id)
                if same_robot and math.dist(centres[at], centres[other]) < TOWER_SIZES * sizes[at]:
                    steps[at] = steps[other].mean(axis=0)
        return steps

    def _fits(self, corners_px: list[list[float]]) -> bool:
        a, b, _, d = corners_px
        us, vs = zip(*corners_px, strict=True)
        width, height = self._lens.size
        return (
            min(*us, *vs, width - 1 - max(us), height - 1 - max(vs)) >= CLEAR_PX
            and min(math.dist(a, b), math.dist(a, d)) >= MIN_CELL_PX * self._detector.cells
        )


@cache
def _places(family: Family) -> Floats:
    """The four corners, then the centre of each cell, as weights of the corners."""
    steps = (np.arange(total_cells(family)) - (total_cells(family) - 1) / 2) / square_cells(family) + 0.5
    right, down = (grid.ravel() for grid in np.meshgrid(steps, steps))
    cells = np.stack([(1 - right) * down, right * down, right * (1 - down), (1 - right) * (1 - down)], axis=1)
    return np.concatenate([np.eye(4), cells])


@cache
def _code(family: Family, tag_id: int) -> tuple[NDArray[np.bool_], Floats]:
    """Which cells are white, and the weights of the cells that give the middle grey and the contrast."""
    white = tag_image(family, tag_id).ravel() > 0
    mean_white, mean_black = white / white.sum(), ~white / (~white).sum()
    return white, np.array([(mean_white + mean_black) / 2, mean_white - mean_black])
