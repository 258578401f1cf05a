"""The towers round the robot: merged across cameras, gated against jumps, and briefly remembered."""

import cmath

from msgspec import Struct

from onboard.control.odometry import Odometry
from onboard.vision.sight import Sight

# A phantom tag lasts a frame or two. A tower is steered by only after this many sightings in one place.
CONFIRM_FRAMES = 3
# After a longer absence it has to be confirmed again.
GAP_S = 0.5
# A sighting this far from the last is a jump: a base, a share of the range (both several times the noise),
# and what a robot can drive in the time between.
JUMP_M = 0.04
JUMP_SHARE = 0.08
JUMP_MPS = 0.6
# Two cameras disagree by their mounts' errors, and by more when they catch a push at different times.
DISAGREE_SHARE = 0.2
# A duplicate that flickers must not let the robot move between its appearances.
DOUBLED_S = 1.0
# The guards remember a tower for as long as a ring takes to form, in which odometry is off by centimetres.
MEMORY_S = 60.0


def merge(sightings: list[tuple[int, complex, int]], here: complex = 0j) -> tuple[complex, bool]:
    """One robot's place from its sightings (camera, place, faces), and whether it is in two places."""
    if len(sightings) == 1:
        return sightings[0][1], False
    nearest = min((place for _, place, _ in sightings), key=lambda place: abs(place - here))
    spread_m = max(abs(place - nearest) for _, place, _ in sightings)
    in_one_frame = len({camera for camera, _, _ in sightings}) < len(sightings)
    if in_one_frame or spread_m > JUMP_M + DISAGREE_SHARE * abs(nearest - here):
        return nearest, True  # the one that the guards should mind
    return sum(place * faces for _, place, faces in sightings) / sum(
        faces for _, _, faces in sightings
    ), False


class Track(Struct):
    x_m: float  # in the odometry frame
    y_m: float
    seen_s: float
    range_m: float  # when it was last seen
    streak: int = 1
    real: bool = False  # it has been confirmed once, so it is no phantom
    in_view: bool = True
    doubled_s: float | None = None

    @property
    def confirmed(self) -> bool:
        return self.streak >= CONFIRM_FRAMES


class Towers(Struct):
    tracks: dict[int, Track] = {}
    places: dict[int, list[tuple[int, float, float, int]]] = {}  # by camera: robot, x, y, faces

    def update(self, news: dict[int, Sight], odometry: Odometry, now_s: float, known: range) -> None:
        """`news` holds the cameras that have a new frame; `known` the numbers of the ring's robots."""
        renewed = set()
        for camera, sight in news.items():
            places = self.places[camera] = []
            for tower in sight.towers:
                place = odometry.to_floor(complex(tower.x_m, tower.y_m), tower.time_s)
                if (
                    tower.robot in known
                    and cmath.isfinite(place)
                    and 1e-3 < abs(tower.x_m) + abs(tower.y_m) < 1e3
                ):
                    places.append((tower.robot, place.real, place.imag, max(tower.faces, 1)))
                    renewed.add(tower.robot)

        by_robot: dict[int, list[tuple[int, complex, int]]] = {}
        for camera, places in self.places.items():
            for robot, x_m, y_m, faces in places:
                by_robot.setdefault(robot, []).append((camera, complex(x_m, y_m), faces))
        for robot, sightings in by_robot.items():
            if robot in renewed:
                self._renew(robot, sightings, complex(odometry.x_m, odometry.y_m), now_s)
        for robot, track in list(self.tracks.items()):
            track.in_view = robot in by_robot
            if now_s - track.seen_s > (MEMORY_S if track.real else GAP_S):
                del self.tracks[robot]

    def _renew(
        self, robot: int, sightings: list[tuple[int, complex, int]], here: complex, now_s: float
    ) -> None:
        place, doubled = merge(sightings, here)
        track = self.tracks.get(robot)
        if track is None:
            track = self.tracks[robot] = Track(place.real, place.imag, now_s, abs(place - here))
        else:
            absent_s = now_s - track.seen_s
            gate_m = JUMP_M + JUMP_SHARE * abs(place - here) + JUMP_MPS * absent_s
            steady = absent_s <= GAP_S and abs(place - complex(track.x_m, track.y_m)) <= gate_m
            track.streak = min(track.streak + 1, CONFIRM_FRAMES) if steady else 1
            track.real |= track.confirmed
            track.x_m, track.y_m, track.seen_s = place.real, place.imag, now_s
            track.range_m = abs(place - here)
        if doubled:
            track.doubled_s = now_s

    def forget_unseen_since(self, time_s: float) -> None:
        self.tracks = {robot: track for robot, track in self.tracks.items() if track.seen_s >= time_s}

    def doubled(self, robot: int, now_s: float) -> bool:
        track = self.tracks.get(robot)
        return track is not None and track.doubled_s is not None and now_s - track.doubled_s < DOUBLED_S

    def in_view(self, robot: int) -> bool:
        track = self.tracks.get(robot)
        return track is not None and track.in_view and track.confirmed

    def glimpsed(self, robot: int) -> bool:
        """In the newest frames, confirmed or not."""
        return robot in self.tracks and self.tracks[robot].in_view

    def seen_since(self, robot: int, time_s: float) -> bool:
        track = self.tracks.get(robot)
        return track is not None and track.confirmed and track.seen_s >= time_s

    def around(self, odometry: Odometry) -> dict[int, complex]:
        """Every tower in view or in memory, in the body frame as it stands now."""
        return {robot: odometry.to_body(track.x_m, track.y_m) for robot, track in self.tracks.items()}
