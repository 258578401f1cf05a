"""Where to look in each frame, from the cheapest way of finding a tag to the dearest."""

import cmath
from collections.abc import Callable, Iterable

import numpy as np

from onboard.cameras.camera import Image
from onboard.geometry import Mount
from onboard.lens.model import Lens
from onboard.ring.ring import Robot
from onboard.vision.band import band_of
from onboard.vision.cover import is_covered
from onboard.vision.detector import FAINTEST, Detection, add_new, detector_for
from onboard.vision.edges import measure_tags
from onboard.vision.follower import TOWER_SIZES, Follower
from onboard.vision.places import Place, gather
from onboard.vision.search import Search
from onboard.vision.sieve import sift
from onboard.vision.tag import Tag
from onboard.vision.windows import Crop, Window

# A tower that was hidden, or left the frame, mostly comes back where it went. That place is watched so long.
WATCH_S = 1.0
# Only the newest of those places are watched, so that a crowd that comes and goes costs little.
MAX_WATCHED = 3
# When the picture moves this far between frames, a tower can slip between two tiles of the search.
RUSH_PX = 20


class Tracker:
    """Finds other robots' tags in a sequence of frames of one size. `owner` says who carries an id."""

    def __init__(
        self,
        robot: Robot,
        camera_index: int,
        lens: Lens,
        owner: Callable[[int], int | None],
        lap: Callable[[str], None],
    ) -> None:
        camera = robot.cameras[camera_index]
        self._lens, self._owner, self._lap = lens, owner, lap
        self._neighbors = {robot.previous, robot.next}
        self._detector = detector_for(robot.tags.family)
        self._follower = Follower(lens, self._detector, Mount.of(camera).rotation[2], owner)
        self._search = Search(band_of(robot, camera, lens, self._detector.extent), lens.size)
        self._watched: list[Place] = []
        self._begun = False
        self._last: list[Detection] = []  # the follower's tags, in pixels
        # Of the frame in hand.
        self._image: Image
        self._contrast = FAINTEST
        self._found: list[Detection] = []

    def find(
        self, image: Image, contrast: int, elapsed_s: float, turn_radps: float, urgent: bool
    ) -> list[Tag]:
        """The frame's tags. `urgent` says that a neighbor's tower was missing from the last."""
        self._image, self._contrast = image, contrast
        followed = self._follower.follow(image, elapsed_s, turn_radps)
        tags = [tag for tag in followed if tag]
        self._found = [Detection.at(tag.id, tag.corners_px.tolist()) for tag in tags]
        self._lap("follow")

        lost = self._look_for_unconfirmed(followed) if len(tags) < len(followed) else []
        self._watched = [place for place in self._watched if self._still_missing(place, elapsed_s)]
        self._lap("windows")

        self._look_elsewhere(lost, self._search.due(elapsed_s, urgent))
        self._lap("search")

        detected = measure_tags(image, self._lens, self._detector, self._found[len(tags) :])
        self._last = self._found[: len(tags)] + [
            Detection.at(tag.id, tag.corners_px.tolist()) for tag in detected
        ]
        self._follower.take(tags + detected, all_followed=len(tags) == len(followed) and not detected)
        return tags + detected

    def uncovered(self) -> list[Tag]:
        """The frame's tags, less those of which a nearer tower hides a strip."""
        return [
            tag
            for tag, seen in zip(self._follower.tags, self._last, strict=True)
            if not (self._crowded(seen) and is_covered(self._image, self._lens, self._detector.family, tag))
        ]

    def _crowded(self, tag: Detection) -> bool:
        return any(
            abs(near.centre - tag.centre) < TOWER_SIZES * near.size_px
            and self._owner(near.id) != self._owner(tag.id)
            for near in self._last
        )

    def _look_for_unconfirmed(self, followed: list[Tag | None]) -> list[Place]:
        """Run the detector on each place where no tag was confirmed. Returns those where it failed too."""
        confirmed = [old for old, tag in zip(self._last, followed, strict=True) if tag]
        centres = self._lens.pixels(self._follower.predicted).view(np.complex128).reshape(-1, 4).mean(axis=1)
        lost = []
        for place in gather(self._last, self._owner):
            if not any(tag in confirmed for tag in place.tags):
                step = complex(centres[self._last.index(place.tags[0])]) - place.tags[0].centre
                place.step = step if cmath.isfinite(step) else 0j
                if not self._finds(place, place.window(self._lens, self._detector.extent), self._contrast):
                    lost.append(place)
        return lost

    def _still_missing(self, place: Place, elapsed_s: float) -> bool:
        place.unseen_s += elapsed_s
        if place.unseen_s > WATCH_S or any(place.holds(self._owner(tag.id), tag) for tag in self._found):
            return False
        return not self._finds(place, place.window(self._lens, self._detector.extent), self._contrast)

    def _look_elsewhere(self, lost: list[Place], due: list[Window]) -> None:
        """This frame's share of the search, and more of it if the picture may have jumped."""
        tracked, search = len(self._found), self._search
        jumped = not self._begun or any(place.robot in self._neighbors for place in lost)
        self._scan(dict.fromkeys((*search.near, *due)) if jumped else due)
        if not jumped and self._lacks_neighbor() and (lost or not self._found or self._rushing()):
            # With nothing to follow, there is no sign of a jump but that something turns up.
            self._scan(search.glance)
            jumped = not tracked and bool(self._found)
            self._scan(search.near if jumped else ())
        if lost:
            self._look_again(lost, moved={self._owner(tag.id) for tag in self._found[tracked:]})
        for stage in search.deeper:
            if not self._begun or (jumped and self._lacks_neighbor()):
                self._scan(stage)
        if len(self._found) > tracked:
            self._complete(tracked)
        self._begun = True

    def _look_again(self, lost: list[Place], moved: set[int | None]) -> None:
        """Try harder, and then keep watch, where a robot was lost that has not turned up somewhere new."""
        contrast = max(FAINTEST, self._contrast // 2)
        for place in lost:
            window = place.wide_window(self._detector.extent)
            if place.robot not in moved and not self._finds(place, window, contrast):
                place.step = 0j
                self._watched = [place, *self._watched][:MAX_WATCHED]

    def _complete(self, tracked: int) -> None:
        """The search is coarse, and may have read only one face of a new tower."""
        for place in gather(self._found[tracked:], self._owner):
            if not any(place.holds(self._owner(tag.id), tag) for tag in self._found[:tracked]):
                self._scan([place.window(self._lens, self._detector.extent)])

    def _finds(self, place: Place, window: Window, contrast: int) -> bool:
        tags = [tag for tag in window.detect(self._image, self._detector, contrast) if self._owner(tag.id)]
        add_new(self._found, tags)
        return any(self._owner(tag.id) == place.robot for tag in tags)

    def _scan(self, windows: Iterable[Window]) -> None:
        for window in windows:
            parts: Iterable[Window] = [window]
            if isinstance(window, Crop) and window.sifted and self._detector.family == "tag36h11":
                parts = sift(self._image, window, self._contrast, self._found)
            for part in parts:
                tags = part.detect(self._image, self._detector, self._contrast)
                add_new(self._found, [tag for tag in tags if self._owner(tag.id)])

    def _lacks_neighbor(self) -> bool:
        return not self._neighbors <= {self._owner(tag.id) for tag in self._found}

    def _rushing(self) -> bool:
        steps_px = [
            abs(tag.centre - old.centre) for tag in self._found for old in self._last if tag.id == old.id
        ]
        return min(steps_px, default=0) > RUSH_PX
