"""Live capture's decisions: which frames to keep, and where the board should go next. No clock or camera."""

import math

import numpy as np

from calibration.lens.coverage import ZONES, visits, zones_of
from calibration.lens.views import Session, View

# Of the frame's diagonal: 3 px at 1280x720, the tremor of a steady hand. More smears or shears the board.
STILL = 0.002
STILL_S = 0.4
# Of the diagonal too: a board that has moved less adds little that is new.
SAME_PLACE = 0.02
WANTED_VIEWS, WANTED_IN_ZONE, WANTED_TILTED = 25, 2, 8
# A board tilted by 25 degrees looks this much narrower one way than the other.
TILTED = math.cos(math.radians(25))
# Enough for any lens; a zone that is still bare by then cannot be reached.
MAX_VIEWS = 60


class Coach:
    def __init__(self, session: Session) -> None:
        self.session = session
        self._diagonal_px = math.hypot(*session.size)
        self._resting: tuple[View, float] | None = None  # where the board came to rest, and when

    def offer(self, view: View | None, time_s: float) -> bool:
        """Keeps the view, and says so, if the board is still and in a new place."""
        if view is None:
            self._resting = None
            return False
        if self._resting is None or not self._is_unmoved(view, self._resting[0]):
            self._resting = view, time_s
        if time_s - self._resting[1] < STILL_S or self._is_known(view):
            return False
        self.session.views.append(view)
        return True

    def _is_unmoved(self, view: View, before: View) -> bool:
        # ChArUco corners come and go between frames, so the smaller set is looked for in the larger.
        fewer, more = sorted((view, before), key=lambda each: len(each.pixels))
        return fewer.distance_px(more) < STILL * self._diagonal_px

    def _is_known(self, view: View) -> bool:
        return view.twin_among(self.session.views, SAME_PLACE * self._diagonal_px) is not None

    def wish(self) -> str | None:
        """Where to hold the board next; None once there are enough views."""
        views = self.session.views
        if not views:
            return "Hold the board in the middle of the picture."
        if len(views) >= MAX_VIEWS:
            return None
        counts = visits(self.session, [view.pixels for view in views])
        if wanting := [zone for zone, count in counts.items() if count < WANTED_IN_ZONE]:
            # In turn, so that a zone that is hard to reach does not hold up the others.
            return f"Hold the board at the picture's {wanting[len(views) // 3 % len(wanting)]}."
        if (tilted := sum(map(_is_tilted, views))) < WANTED_TILTED:
            side = ("left", "right", "top", "bottom")[tilted % 4]
            return f"Hold the board near, with its {side} edge tilted 40 degrees away."
        return "Hold the board somewhere new, at a new tilt." if len(views) < WANTED_VIEWS else None

    def status(self, view: View | None) -> str:
        """What the camera sees now, for someone with no screen."""
        if view is None:
            return "no board in sight"
        zone = ZONES[int(zones_of(self.session, np.array([view.middle]))[0])]
        return f"board at the {zone}: {'move on' if self._is_known(view) else 'hold still'}"


def _is_tilted(view: View) -> bool:
    centred = [points - points.mean(axis=0) for points in (view.board, view.pixels)]
    long, short = np.linalg.svd(np.linalg.lstsq(centred[0], centred[1], rcond=None)[0], compute_uv=False)
    return bool(short < TILTED * long)
