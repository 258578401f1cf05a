"""The flight log's thread. The loop hands it ticks, and never waits for the disk."""

import logging
import math
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import cv2

from onboard.cameras.camera import Frame
from onboard.control.controller import Controller
from onboard.eyes import View
from onboard.lens.model import Lens
from onboard.log import messages
from onboard.log.folder import LogFolder
from onboard.log.header import header_of
from onboard.log.messages import Checkpoint, Clock, CompressedImage, Plot, Stamp
from onboard.log.writer import LogWriter, nanoseconds
from onboard.ring.ring import Ring, Robot
from onboard.tick import Tick

log = logging.getLogger(__name__)

Views = Callable[[], Sequence[View | None]]

FLUSH_S = 0.5  # a killed process or a cut file loses this much; shorter chunks compress worse
SYNC_S = 1.0  # a power cut loses this much
CHECKPOINT_S = 2.0  # how soon logging resumes after a disk fault, and replay after a damaged chunk
QUEUE_S = 10.0  # SD cards stall for a few seconds while they erase
QUEUE_FRAMES = 3  # ticks wait behind frames, and a PNG may take a tenth of a second
PART_BYTES = 16_000_000  # about half an hour: quick to fetch and to open
CLOSE_S = 3.0  # a hung disk must not keep the service from stopping
NEWS_S = 10.0  # how long the status shows that ticks were dropped


@dataclass(frozen=True)
class _Entry:
    sequence: int
    tick: Tick
    checkpoint: Checkpoint | None
    frames: tuple[tuple[int, Frame], ...]  # by camera index


class Recorder:
    """A Watcher that logs each tick. Make it before `controller` takes its first step.

    With `simulated`, `write` waits for the disk where it would otherwise drop a tick or a frame.
    """

    def __init__(
        self,
        folder: Path,
        ring: Ring,
        robot: Robot,
        lenses: tuple[Lens, ...],
        controller: Controller,
        views: Views | None = None,
        *,
        simulated: bool = False,
    ) -> None:
        self._folder, self._robot, self._controller, self._simulated = folder, robot, controller, simulated
        self._views = views if robot.log.frames else None
        self._header = header_of(ring, robot, lenses)
        self._queue: queue.Queue[_Entry | None] = queue.Queue()
        self._tick_slots = threading.Semaphore(round(QUEUE_S * robot.control.rate_hz))
        self._frame_slots = threading.Semaphore(QUEUE_FRAMES)
        self._laptop_ahead_s: float | None = None
        self._fault = ""
        self._wants_checkpoint = False

        # The loop's own.
        self._sequence = 0
        self._memory: bytes | None = controller.memory()
        self._checkpoint_s = -math.inf
        self._frame_times_s: dict[int, float] = {}
        self._dropped, self._dropped_s = 0, -math.inf

        # The thread's own.
        cap_bytes = round(robot.log.max_mb * 1e6)
        self._logs = LogFolder(folder, robot.number, cap_bytes)
        self._part_bytes = min(PART_BYTES, cap_bytes // 4)
        self._file: LogWriter | None = None
        self._unflushed_s: float | None = None  # the time of the oldest tick not yet flushed
        self._synced_s, self._unsynced = time.monotonic(), False
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()

    def problem(self) -> str:
        """Why ticks are not reaching the disk, and the fix; empty while they do."""
        if time.monotonic() - self._dropped_s < NEWS_S:
            return (
                f"{self._folder}: the disk is too slow; {self._dropped} ticks are not logged. Check the card."
            )
        return self._fault

    def set_laptop_time(self, unix_s: float) -> None:
        """Robots share no clock. With the laptop's in each log, a report can line them up."""
        self._laptop_ahead_s = unix_s - time.monotonic()

    def write(self, tick: Tick) -> None:
        now_s, memory, self._memory = tick.inputs.now_s, self._memory, None
        queued = self._tick_slots.acquire(blocking=self._simulated)
        if queued:
            checkpoint = None
            if memory is not None:
                checkpoint, self._checkpoint_s = Checkpoint(memory.decode(), *self._clock(now_s)), now_s
            self._queue.put(_Entry(self._sequence, tick, checkpoint, self._new_frames()))
        else:
            self._dropped, self._dropped_s = self._dropped + 1, time.monotonic()
        self._sequence += 1
        if not queued or self._wants_checkpoint or now_s - self._checkpoint_s >= CHECKPOINT_S:
            self._wants_checkpoint = False
            try:
                self._memory = self._controller.memory()
            except Exception as error:  # whatever it is, the robot can drive without a log
                self._fail(error)

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join(None if self._simulated else CLOSE_S)

    def _clock(self, now_s: float) -> tuple[Clock, float]:
        if self._simulated:
            return "simulator", now_s
        if self._laptop_ahead_s is None:
            return "robot", time.time()
        return "laptop", time.monotonic() + self._laptop_ahead_s

    def _new_frames(self) -> tuple[tuple[int, Frame], ...]:
        frames = []
        views = self._views() if self._views else ()
        # The camera that has waited longest goes first, so that a slow disk starves none.
        for index in sorted(range(len(views)), key=lambda index: self._frame_times_s.get(index, -math.inf)):
            view = views[index]
            if view is None or view.frame.time_s == self._frame_times_s.get(index):
                continue
            if self._simulated or self._frame_slots.acquire(blocking=False):
                self._frame_times_s[index] = view.frame.time_s
                frames.append((index, view.frame))
        if frames and self._simulated:
            self._queue.join()
        return tuple(frames)

    def _work(self) -> None:
        while True:
            try:
                entry = self._queue.get(timeout=FLUSH_S if self._unsynced else None)
            except queue.Empty:  # the loop has hung, and its last ticks may tell why
                with self._surviving():
                    self._flush(sync=True)
                continue
            with self._surviving():
                if entry is None:
                    self._close_file()
                else:
                    self._record(entry)
            if entry is None:
                return
            self._tick_slots.release()
            for _ in entry.frames:
                self._frame_slots.release()
            self._queue.task_done()

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # shown in the status; a new file is tried at the next checkpoint
            self._fail(error)
            if self._file:
                self._file.abandon()
            self._file, self._unflushed_s, self._unsynced = None, None, False

    def _fail(self, error: Exception) -> None:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else repr(error)
        fault = f"{self._folder}: cannot write the flight log: {cause}. Check the disk and its free space."
        if fault != self._fault:
            log.warning(fault)
        self._fault = fault

    def _record(self, entry: _Entry) -> None:
        now_s = entry.tick.inputs.now_s
        if entry.checkpoint:
            if self._file and self._file.size_bytes >= self._part_bytes:
                self._close_file()
            self._file = self._file or LogWriter(self._logs.next_path(), self._header)
            self._file.add(messages.CHECKPOINT, now_s, entry.sequence, entry.checkpoint)
        if not self._file:
            return
        self._file.add(messages.TICK, now_s, entry.sequence, entry.tick)
        self._file.add(messages.PLOT, now_s, entry.sequence, Plot.of(entry.tick, self._robot.angle_deg))
        for index, frame in entry.frames:
            if frame.image.size <= messages.MAX_FRAME_PIXELS:
                self._file.add(f"/camera/{index + 1}", now_s, entry.sequence, _png(index, frame))
        self._unsynced = True
        if self._unflushed_s is None:
            self._unflushed_s = now_s
        if entry.frames or now_s - self._unflushed_s >= FLUSH_S - 1.5 / self._robot.control.rate_hz:
            self._flush(sync=time.monotonic() - self._synced_s > SYNC_S - FLUSH_S / 2)

    def _flush(self, sync: bool) -> None:
        assert self._file
        self._file.flush()
        self._unflushed_s = None
        # Room too for the index that closes the file, and for what is written before the next look.
        self._logs.make_room(self._file.size_bytes + self._part_bytes // 4)
        if self._file.size_bytes >= self._part_bytes:
            self._wants_checkpoint = True
        if sync:
            self._synced_s, self._unsynced = time.monotonic(), False
            self._file.sync()
            if self._fault and not self._simulated:
                log.warning("The flight log is being written again.")
                self._fault = ""

    def _close_file(self) -> None:
        if self._file:
            self._file.close()
        self._file, self._unflushed_s, self._unsynced = None, None, False


def _png(index: int, frame: Frame) -> CompressedImage:
    stamp = Stamp(*divmod(nanoseconds(frame.time_s), 10**9))
    return CompressedImage(stamp, f"camera{index + 1}", cv2.imencode(".png", frame.image)[1].tobytes())
