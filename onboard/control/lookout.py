"""A full turn in place, for the guards' sake: they can only mind towers that the robot has seen."""

from msgspec import Struct

from onboard.control.scene import Scene
from onboard.control.seeking import SWEEP_RAD
from onboard.control.towers import Towers

# A remembered tower that blocks the way is looked for again once it has been unseen for the first, but not
# more often than the second, so that a robot that is really hemmed in mostly stands still.
DOUBT_S = 3.0
AGAIN_S = 25.0
# A robot that a whole turn did not show may be so near that its tags are above the frame. The tips of a star
# part when they back away, so the robot backs this far and looks again, this many times at most.
BACK_M = 0.15
MAX_BACKS = 2


class Lookout(Struct):
    began_s: float | None = None
    heading_rad: float = 0.0  # at the beginning
    looked_s: float | None = None  # when the last whole turn ended
    back_m: float = 0.0  # left to back away
    backs: int = 0

    def begin(self, scene: Scene) -> None:
        self.began_s, self.heading_rad = scene.now_s, scene.odometry.heading_rad

    def update(self, now_s: float, heading_rad: float, towers: Towers, expected: int) -> None:
        """At the end of the turn, towers that it did not show are forgotten. It should show `expected`."""
        if self.began_s is not None and heading_rad - self.heading_rad > SWEEP_RAD:
            towers.forget_unseen_since(self.began_s)
            self.began_s, self.looked_s = None, now_s
            if len(towers.tracks) < expected and self.backs < MAX_BACKS:
                self.back_m, self.backs = BACK_M, self.backs + 1

    def backed(self, by_m: float) -> None:
        self.back_m = max(0.0, self.back_m - by_m)
        if not self.back_m:
            self.looked_s = None

    def doubts(self, who: int, scene: Scene) -> bool:
        """Whether it is time to check that robot `who` is still where it was."""
        due = self.looked_s is None or scene.now_s - self.looked_s > AGAIN_S
        return due and who in scene.around and scene.now_s - scene.towers.tracks[who].seen_s > DOUBT_S
