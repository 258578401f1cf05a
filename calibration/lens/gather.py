"""Views of the board from a folder of pictures, a video or a list of corners."""

import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

from calibration.board import Board
from calibration.lens.corner_list import SUFFIXES, read_corner_list
from calibration.lens.detect import MIN_CORNERS, BoardFinder
from calibration.lens.patch import find_patch
from calibration.lens.screen import MIN_VIEWS
from calibration.lens.views import Rejection, Session, View
from onboard.cameras.camera import Image
from onboard.cameras.images import frames_in, video_at
from onboard.errors import BadInput

# Photographs whose corners lie this near are one picture saved twice. Two taken by hand differ by more.
DUPLICATE_PX = 0.25
# Of the diagonal. A video's frames that are nearer share their errors, and would flatter the grade.
VIDEO_DUPLICATE = 0.005
# A hand moves a board to a new place no faster than this.
VIDEO_VIEWS_HZ = 4.0
# A mean change of this many grey levels ends a stretch, so that a video made from photographs gives them
# all. A shaky camera does the same on every frame, hence the cap.
CUT_LEVELS, MAX_CUTS = 3.0, 60
# Past this many views the error that remains is not of the kind that averages out.
MAX_VIEWS = 200
# Searched again for a board of any size, when the named one was not found.
HINT_PICTURES = 5


def gather(path: Path, board: Board | None) -> Session:
    if path.suffix.lower() in SUFFIXES and path.is_file():
        return _distinct(read_corner_list(path), DUPLICATE_PX)
    if board is None:
        raise BadInput("--board is missing. Name the printed board, such as --board chessboard:9x6:25.")
    if video := video_at(path):
        session = _search(path, _stillest(video.images(_warn), video.rate_hz), None, board)
        return _distinct(session, VIDEO_DUPLICATE * float(np.hypot(*session.size)))
    if not path.is_dir():
        raise BadInput(f"{path}: this is not a folder or a video. Name the folder that holds the pictures.")
    damaged: list[Rejection] = []
    pictures = frames_in([path], lambda message: damaged.append(_skipped(path, message)))
    session = _search(path, pictures, sum(1 for _ in path.iterdir()), board)
    session.rejections += damaged
    return _distinct(session, DUPLICATE_PX)


def _warn(message: str) -> None:
    tqdm.write(f"Warning: {message}", file=sys.stderr)


def _skipped(folder: Path, message: str) -> Rejection:
    name, _, reason = message.removeprefix("skipped ").removeprefix(f"{folder}/").partition(": ")
    return Rejection(name, reason)


def _stillest(images: Iterator[Image], rate_hz: float) -> Iterator[tuple[str, Image]]:
    """From each short stretch of a video, the frame that differs least from the one before it."""
    length = round(rate_hz / VIDEO_VIEWS_HZ) if VIDEO_VIEWS_HZ < rate_hz < 1000 else 1
    best: tuple[float, str, Image] | None = None
    start, cuts, before = 0, 0, None
    for number, image in enumerate(images):
        small = image[::8, ::8].astype(np.int16)
        change = (
            np.abs(small - before).mean() if before is not None and before.shape == small.shape else np.inf
        )
        is_cut = change > CUT_LEVELS and cuts < MAX_CUTS
        if best and (is_cut or number - start >= length):
            yield best[1:]
            best, start, cuts = None, number, cuts + is_cut
        if best is None or change < best[0]:
            best = float(change), f"frame {number}", image
        before = small
    if best:
        yield best[1:]


def _search(path: Path, pictures: Iterable[tuple[str, Image]], total: int | None, board: Board) -> Session:
    """The session of the frame size that shows the board most often."""
    finder = BoardFinder(board)
    sessions: dict[tuple[int, int], Session] = {}
    doubtful: list[Image] = []  # the last few pictures that did not bear the board out
    with tqdm(
        pictures, desc="Finding the board", total=total, unit=" pictures", leave=False, mininterval=0.5
    ) as bar:
        for name, image in bar:
            size = image.shape[1], image.shape[0]
            session = sessions.setdefault(size, Session(size))
            if view := finder.find(name, image):
                session.views.append(view)
                session.note_light(image)
            else:
                session.rejections.append(Rejection(name, "no board found"))
            if not (view and finder.is_confirmed):
                doubtful = [*doubtful[1 - HINT_PICTURES :], image]
    main = max(sessions.values(), key=lambda session: len(session.views))
    if not finder.is_confirmed:
        main.rejections += [Rejection(view.name, "not the whole board") for view in main.views]
        main.views = []
    if len(main.views) < MIN_VIEWS and doubtful:
        raise BadInput(f"{path}: {_count(main, sessions.values(), board)} {_hint(board, doubtful)}")
    for other in sessions.values():
        if other is not main:
            reason = "{}x{}, but most pictures are {}x{}".format(*other.size, *main.size)
            main.rejections += [Rejection(view.name, reason) for view in other.views] + other.rejections
    return main


def _count(main: Session, sessions: Iterable[Session], board: Board) -> str:
    total = sum(len(session.views) + len(session.rejections) for session in sessions)
    return f"{board.spec} was found in {len(main.views)} of {total} pictures; a lens takes {MIN_VIEWS}."


def _hint(board: Board, samples: list[Image]) -> str:
    if board.is_charuco:
        return (
            "Check the count of squares and the dictionary against the print, and that the markers are sharp."
        )
    advice = "Count the inner corners, where four squares meet. Show the whole board at least once."
    cells = max((find_patch(image)[0] for image in samples), key=len)
    if len(cells) < MIN_CORNERS:
        return advice
    down, across = sorted(round(count) for count in cells.max(axis=0) + 1)
    if [down, across] == sorted(board.corners):
        return advice
    seen = Board((across + 1, down + 1), board.square_m)
    return f"{advice} If these pictures do, try --board {seen.spec}."


def _distinct(session: Session, apart_px: float) -> Session:
    kept: list[View] = []
    for view in session.views:
        if twin := view.twin_among(kept, apart_px):
            session.rejections.append(Rejection(view.name, f"duplicate of {twin.name}"))
        else:
            kept.append(view)
    spread = set(np.linspace(0, len(kept) - 1, min(len(kept), MAX_VIEWS)).round().tolist())
    session.views = [view for index, view in enumerate(kept) if index in spread]
    reason = f"not needed: {MAX_VIEWS} views are enough"
    session.rejections += [
        Rejection(view.name, reason) for index, view in enumerate(kept) if index not in spread
    ]
    return session
