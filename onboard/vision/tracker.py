"""Which windows of each frame the detector is shown."""

from collections.abc import Callable, Collection, Iterable

from onboard.cameras.camera import Image
from onboard.geometry import Mount
from onboard.lens.model import Lens
from onboard.ring.ring import Robot
from onboard.vision.band import band_of
from onboard.vision.detector import FAINTEST, Detection, Detector
from onboard.vision.search import Search
from onboard.vision.tracks import Track, add_new, gather, step_between
from onboard.vision.windows import Window

# A tower that was hidden, or left the frame, mostly comes back where it went. That place is watched so long.
WATCH_S = 1.0
# When the picture moves this far between frames, a tower can slip between two tiles of the search.
RUSH_PX = 50
# A step of more tag sizes than this is a jump, and says nothing of the next step.
MAX_STEP_SIZES = 1.5
# A change in the robot's turn that moves the picture less than this is left to the windows' slack.
MIN_TURN_PX = 1.5


class Tracker:
    """Finds other robots' tags in a sequence of frames of one size."""

    def __init__(
        self,
        robot: Robot,
        camera_index: int,
        lens: Lens,
        detector: Detector,
        owner: Callable[[int], int | None],
    ) -> None:
        camera = robot.cameras[camera_index]
        self._lens, self._detector, self._owner = lens, detector, owner
        self._towers = robot.towers
        self._neighbors = {robot.previous, robot.next}
        self._up = Mount.of(camera).rotation[2]
        self._search = Search(band_of(robot, camera, lens, detector.extent), lens.size)
        self._tracks: list[Track] = []
        self._begun = False
        # Of the frame in hand.
        self._image: Image
        self._contrast = FAINTEST
        self._found: list[Detection] = []
        self._missed: list[tuple[Track, complex]] = []
        self._rushing = False

    def follow(self, image: Image, contrast: int, elapsed_s: float, turn_radps: float) -> None:
        """Begin a frame: look where each track should now be."""
        self._image, self._contrast, self._found, self._missed = image, contrast, [], []
        self._rushing = False
        for track in self._tracks:
            step = track.velocity * elapsed_s
            turn_rad = (turn_radps - track.turn_radps) * elapsed_s
            if track.unseen_s:
                step, window = 0j, track.wide_window(0j, self._detector.extent)
                tags = window.detect(image, self._detector, contrast)
            else:
                if abs(turn_rad) * self._lens.fx > MIN_TURN_PX:
                    step += track.step_for_turn(turn_rad, self._up, self._lens)
                tags = self._window(track, step).detect(image, self._detector, contrast)
            self._keep(tags)
            self._rushing |= abs(step) > RUSH_PX
            if not any(self._owner(tag.id) == track.robot for tag in tags):
                self._missed.append((track, step))

    def search(self, elapsed_s: float, urgent: bool) -> list[Detection]:
        """Do this frame's share of the search, or all of it if there is cause. Returns every tag found."""
        followed = len(self._found)
        lost = [(track, step) for track, step in self._missed if not track.unseen_s]
        sweep = any(track.robot in self._neighbors for track, _ in lost)
        sweep = sweep or (bool(lost or self._rushing) and self._lacks_neighbor())
        due = self._search.due(elapsed_s, urgent)
        if not self._begun:
            self._scan(window for stage in self._search.stages for window in stage)
        elif not sweep:
            self._scan(due)
            # With nothing to track there is time to spare, and no sign that the picture has jumped.
            if not self._found:
                self._scan(self._search.glance)
            sweep = not followed and bool(self._found) and self._lacks_neighbor()
        near, *farther = self._search.stages
        if sweep:
            self._scan(dict.fromkeys((*near, *due)))
        self._look_again(lost, followed)
        for stage in farther:
            if sweep and self._lacks_neighbor():
                self._scan(stage)
        # The search is coarse, and may have read only one face of a new tower.
        for track in gather(self._found[followed:], self._owner):
            self._scan([self._window(track, 0j)])
        self._begun = True
        return self._found

    def settle(self, elapsed_s: float, turn_radps: float, doubled: Collection[int]) -> None:
        """End the frame. `doubled` are the robots that it showed in two places."""
        tracks = gather(self._found, self._owner)
        for track in tracks:
            step = step_between(self._tracks, track)
            if step is not None and abs(step) < MAX_STEP_SIZES * track.tags[0].size_px:
                track.velocity, track.turn_radps = step / elapsed_s, turn_radps
            if track.robot in doubled:
                track.remember(self._image)
        seen = {track.robot for track in tracks}
        for track, _ in self._missed:
            track.unseen_s += elapsed_s
            if track.unseen_s < WATCH_S and (track.robot not in seen or track.picture is not None):
                tracks.append(track)
        self._tracks = tracks

    def _look_again(self, lost: list[tuple[Track, complex]], followed: int) -> None:
        """Try harder where a track was lost, unless the search has found that robot somewhere new."""
        moved = {self._owner(tag.id) for tag in self._found[followed:]}
        for track, step in lost:
            if track.robot not in moved:
                window = track.wide_window(step, self._detector.extent)
                self._keep(window.detect(self._image, self._detector, max(FAINTEST, self._contrast // 2)))
            # A decoy that is hard to read must not let the robot move between its readings.
            if track.still_there(self._image):
                self._keep(track.tags)

    def _window(self, track: Track, step: complex) -> Window:
        return track.window(step, self._lens, self._detector.extent, self._towers[track.robot - 1].faces)

    def _scan(self, windows: Iterable[Window]) -> None:
        for window in windows:
            self._keep(window.detect(self._image, self._detector, self._contrast))

    def _keep(self, tags: list[Detection]) -> None:
        if tags:
            add_new(self._found, [tag for tag in tags if self._owner(tag.id)])

    def _lacks_neighbor(self) -> bool:
        return not self._neighbors <= {self._owner(tag.id) for tag in self._found}
