"""Each simulated robot's sights, at either level, of the world as it was one latency ago."""

import os
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

from onboard.cameras.camera import Frame, Image
from onboard.geometry import Floats
from onboard.lens.model import Lens
from onboard.ring.ring import Ring
from onboard.vision.annotate import annotate
from onboard.vision.pipeline import Pipeline
from onboard.vision.sight import Sight
from sim.body import Body
from sim.corners import CornerCameras
from sim.render.renderer import Renderer

# What is left of a frame behind a hand or a lens cap: a little light, and a little of the noise.
COVERED_SHARE = 64

PosesAt = Callable[[float], Floats]
Sights = dict[tuple[int, int], Sight]  # by robot number and camera index


class Eyes(Protocol):
    def look(
        self, now_s: float, poses_at: PosesAt, turns_radps: dict[int, float], covered: Collection[int]
    ) -> Sights:
        """For at least the robots in `turns_radps`, which holds each one's commanded turn rate."""

    def picture(self, robot: int, camera: int) -> Image | None:
        """The camera's last frame with its tags marked, where there are pixels."""

    def close(self) -> None: ...


class CornerEyes:
    def __init__(
        self, ring: Ring, lenses: Sequence[tuple[Lens, ...]], bodies: Sequence[Body], seed: int
    ) -> None:
        self._cameras = CornerCameras(ring, lenses, bodies, seed)

    def look(
        self, now_s: float, poses_at: PosesAt, turns_radps: dict[int, float], covered: Collection[int]
    ) -> Sights:
        sights: Sights = {}
        for group in self._cameras.groups if turns_radps else ():
            time_s = now_s - group.latency_s
            for key, sight in zip(
                group.cameras, self._cameras.look(group, poses_at(time_s), time_s), strict=True
            ):
                sights[key] = Sight(time_s) if key[0] in covered else sight
        return sights

    def picture(self, robot: int, camera: int) -> Image | None:
        return None

    def close(self) -> None:
        """It holds nothing."""


class RenderedEyes:
    """Whole frames through each robot's own pipeline, in threads, since the detector frees the GIL."""

    def __init__(self, ring: Ring, lenses: Sequence[tuple[Lens, ...]], renderer: Renderer) -> None:
        self._ring, self._lenses, self._renderer = ring, lenses, renderer
        self._pipelines: dict[tuple[int, int], Pipeline] = {}
        self._images: dict[tuple[int, int], Image] = {}
        self._threads = ThreadPoolExecutor(min(os.cpu_count() or 1, 4), "camera")

    def look(
        self, now_s: float, poses_at: PosesAt, turns_radps: dict[int, float], covered: Collection[int]
    ) -> Sights:
        def look_through(key: tuple[int, int]) -> Sight:
            robot, camera = key
            time_s = now_s - self._ring.sims[robot - 1].latency_s
            image = self._renderer.frame(robot, camera, poses_at(time_s))
            self._images[key] = image = cover(image) if robot in covered else image
            return self._pipelines[key].look(Frame(image, time_s), turns_radps[robot])

        keys = [(robot, camera) for robot in turns_radps for camera in range(len(self._lenses[robot - 1]))]
        for robot, camera in keys:
            if (robot, camera) not in self._pipelines:
                lens = self._lenses[robot - 1][camera]
                self._pipelines[robot, camera] = Pipeline(self._ring.robot(robot), camera, lens)
        return dict(zip(keys, self._threads.map(look_through, keys), strict=True))

    def picture(self, robot: int, camera: int) -> Image | None:
        if (robot, camera) not in self._images:
            return None
        return annotate(
            self._images[robot, camera], self._pipelines[robot, camera].tags, self._ring.robot(robot)
        )

    def close(self) -> None:
        self._threads.shutdown()


def cover(image: Image) -> Image:
    return image // COVERED_SHARE
