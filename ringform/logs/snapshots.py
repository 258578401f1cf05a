"""The frames in a flight log, as the report's pictures."""

import itertools
from collections.abc import Iterator, Sequence

import cv2
import msgspec
import numpy as np

from onboard.cameras.camera import Image
from onboard.log.messages import MAX_FRAME_PIXELS, CompressedImage, camera_topic
from ringform.logs.runs import Run
from sim.record import Snapshot

MAX_SNAPSHOTS = 8
# Noise does not compress, and base64 adds a third.
MAX_FRAME_BYTES = 1.5 * MAX_FRAME_PIXELS


def last_frames(runs: Sequence[Run]) -> tuple[Snapshot, ...]:
    """Each camera's last logged frame. One that is damaged is left out: the plots do not need it."""
    snapshots = (snapshot for run in runs if run.robot.log.frames for snapshot in _last_of(run))
    return tuple(itertools.islice(snapshots, MAX_SNAPSHOTS))


def _last_of(run: Run) -> Iterator[Snapshot]:
    cameras = {camera_topic(index): index for index in range(len(run.robot.cameras))}
    last = {
        cameras[topic]: message.data
        for topic, message in run.logs[-1].messages(cameras)
        if len(message.data) <= MAX_FRAME_BYTES
    }
    for index, data in sorted(last.items()):
        if (image := _decoded(data)) is not None:
            yield Snapshot(run.end_s, run.robot.number, index, image)


def _decoded(data: bytes) -> Image | None:
    try:
        # By type, so that JSON of any other form is refused before it is built.
        png = msgspec.json.decode(data, type=CompressedImage).data
    except (msgspec.DecodeError, ValueError, RecursionError):
        return None
    width, height = int.from_bytes(png[16:20]), int.from_bytes(png[20:24])
    if not (png.startswith(b"\x89PNG") and 0 < width * height <= MAX_FRAME_PIXELS):
        return None
    image = cv2.imdecode(np.frombuffer(png, np.uint8), cv2.IMREAD_GRAYSCALE)
    return None if image is None else image.astype(np.uint8)
