"""Runs every contender over the same frames, and counts CPU time, towers and errors."""

import math
import platform
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from pathlib import Path

import cv2
import numpy as np
from msgspec import Struct

from onboard.cameras.camera import Frame
from onboard.geometry import Mount, wrap
from onboard.vision.pipeline import Pipeline
from onboard.vision.sight import Sighting
from onboard.vision.towers import TowerFinder
from sim.bench.rivals import STOCK, Rival, rivals
from sim.bench.scene import Scene, Shot

OURS = "ringform"
# Contenders take turns a second of frames at a time: each meets the same load, with its caches its own.
_BLOCK = 30

Look = Callable[[Frame], Sequence[Sighting]]


class Contender(Struct, frozen=True):
    name: str
    cpu_ms: float  # for each frame, on average
    share_of_stock: float
    towers_found: float  # as a share of those that were there
    bearing_rms_deg: float | None


class Stage(Struct, frozen=True):
    name: str
    mean_ms: float
    p50_ms: float
    p90_ms: float
    p99_ms: float


class Result(Struct, frozen=True, kw_only=True):
    format: int = 1
    machine: str
    opencv: str
    size: tuple[int, int]
    frames: int
    first_frame_ms: float  # ours, which is searched whole; no other figure includes that frame
    contenders: list[Contender]
    stages: list[Stage]


def measure(scene: Scene, shots: Iterable[Shot], against: Sequence[str] | None = None) -> Result:
    """`shots` is a sequence of two or more from `scene`. `against` names the rivals; by default, all."""
    cv2.setNumThreads(1)
    laps_s: dict[str, list[float]] = defaultdict(list)
    last_s = 0.0

    def lap(stage: str) -> None:
        nonlocal last_s
        now_s = time.process_time()
        laps_s[stage].append(now_s - last_s)
        last_s = now_s

    pipeline = Pipeline(scene.robot, 0, scene.lens, lap)
    looks: dict[str, Look] = {OURS: lambda frame: pipeline.look(frame).towers}
    for name, rival in rivals(scene.robot.tags.family).items():
        if against is None or name in against or name == STOCK:
            looks[name] = _with_our_fit(rival, scene)

    costs_s: dict[str, list[float]] = defaultdict(list)
    errors_rad: dict[str, list[float]] = defaultdict(list)
    towers = 0
    remaining = iter(shots)
    while block := list(islice(remaining, _BLOCK)):
        towers += sum(len(shot.bearings_rad) for shot in block)
        for name, look in looks.items():
            for frame, truth in block:
                last_s = start_s = time.process_time()
                sightings = look(frame)
                costs_s[name].append(time.process_time() - start_s)
                seen = {tower.robot: math.atan2(tower.y_m, tower.x_m) for tower in sightings}
                errors_rad[name] += [wrap(seen[robot] - truth[robot]) for robot in truth if robot in seen]

    means_s = {name: float(np.mean(costs[1:])) for name, costs in costs_s.items()}
    return Result(
        machine=_machine(),
        opencv=cv2.__version__,
        size=scene.lens.size,
        frames=len(costs_s[OURS]),
        first_frame_ms=costs_s[OURS][0] * 1e3,
        contenders=[
            Contender(
                name,
                mean_s * 1e3,
                mean_s / means_s[STOCK],
                len(errors_rad[name]) / max(towers, 1),
                math.degrees(np.sqrt(np.mean(np.square(errors_rad[name])))) if errors_rad[name] else None,
            )
            for name, mean_s in means_s.items()
        ],
        stages=[_stage(name, laps[1:]) for name, laps in (*laps_s.items(), ("whole frame", costs_s[OURS]))],
    )


def _with_our_fit(rival: Rival, scene: Scene) -> Look:
    finder = TowerFinder(scene.robot, Mount.of(scene.robot.cameras[0]))

    def look(frame: Frame) -> Sequence[Sighting]:
        tags = rival(frame.image)
        rays = scene.lens.rays([corners for _, corners in tags]).reshape(-1, 4, 3)
        return finder.locate([tag_id for tag_id, _ in tags], rays, [frame.time_s] * len(tags))

    return look


def _stage(name: str, laps_s: Sequence[float]) -> Stage:
    laps_ms = np.array(laps_s) * 1e3
    return Stage(name, float(laps_ms.mean()), *np.percentile(laps_ms, (50, 90, 99)).tolist())


def _machine() -> str:
    """A Raspberry Pi names its model in its device tree."""
    model = Path("/proc/device-tree/model")
    system = f"{platform.system()} {platform.machine()}"
    return f"{model.read_text(errors='replace').strip(chr(0))}, {system}" if model.is_file() else system
