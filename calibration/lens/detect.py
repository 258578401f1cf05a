"""Finding the board in one picture."""

import math
from collections.abc import Callable, Iterator

import cv2
import numpy as np
from numpy.typing import ArrayLike

from calibration.board import Board
from calibration.lens.patch import find_patch
from calibration.lens.refine import refine_corners
from calibration.lens.views import View
from onboard.cameras.camera import Image
from onboard.geometry import Floats

# Larger pictures are searched shrunk: OpenCV's finders get slower and less sure as edges get softer.
SEARCH_SIDE_PX = 1600
# No board's squares fit in less, and OpenCV's finders raise an error.
MIN_SIDE_PX = 32
# A pose takes four corners; twice that leaves something to say about the lens.
MIN_CORNERS = 8
# In squares, the standard deviation of a view's corners across their longest direction. Two rows have 0.5.
MIN_SPREAD = 0.4
# Of a chessboard. Nothing names its corners, so a smaller patch could be any checked thing in the room.
MIN_PATCH_SHARE = 0.3
# With less of a board than this, the rest may only be too small or too soft at this scale.
MOST_CORNERS = 0.75
# Squares this large are found as well at one scale as at another.
LARGE_SQUARE_PX = 12
# A picture whose white is darker than this is searched brightened to it, which leaves room for highlights.
DIM_WHITE = 128

Corners = tuple[Floats, Floats]  # (N, 2) cells of the board, and their pixels
Search = Callable[[Image], Corners | None]


class BoardFinder:
    def __init__(self, board: Board, thorough: bool = True) -> None:
        """Without `thorough`, a picture with no board is given up quickly, as live capture needs."""
        self._board, self._thorough = board, thorough
        self._layouts = list(_layouts(board)) if board.is_charuco else []
        # Part of a chessboard could be all of a smaller one, so one view must bear out both counts.
        self.is_confirmed = board.is_charuco

    def find(self, name: str, image: Image) -> View | None:
        bright, counts = _brightened(image), self._board.corners
        found = None
        for search, scale in self._searches(max(image.shape)):
            other = _at_scale(search, scale, bright)
            if other and not (found and len(found[0]) >= len(other[0])):
                found = other
            if found and len(found[0]) >= MOST_CORNERS * math.prod(counts):
                break
            if found and not self._layouts and _is_cut(found[1], image):
                break
        if found is None:
            return None
        cells = found[0]
        self.is_confirmed |= bool((np.rint(cells.max(axis=0)) + 1 == counts).all())
        may_be_turned = not self._layouts and bool(cells.max() < min(counts) < max(counts))
        pixels = refine_corners(image, self._board, *found)
        return View(name, cells * self._board.square_m, pixels, may_be_turned)

    def _searches(self, side_px: int) -> list[tuple[Search, float]]:
        """What to try, and at what scale. OpenCV's chessboard finders are slow to fail, so each runs once."""
        first = min(1.0, SEARCH_SIDE_PX / side_px)
        # Larger for small squares, smaller for blur and noise.
        scales = [first] + [first * 2] * (first < 0.75 or side_px <= 800) + [first / 2] * (side_px >= 640)
        searches: list[tuple[Search, float]]
        if self._layouts:
            searches = [(self._charuco, scale) for scale in scales]
        else:
            patches = [(self._patch, scale) for scale in scales]
            searches = [(self._by_squares, first), *patches, (self._by_sectors, first)]
        return searches if self._thorough else searches[:1]

    def _by_squares(self, image: Image) -> Corners | None:
        flags = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_NORMALIZE_IMAGE | cv2.CALIB_CB_FAST_CHECK
        found, corners = cv2.findChessboardCorners(image, self._board.corners, flags=flags)
        return self._whole(image, corners) if found else None

    def _by_sectors(self, image: Image) -> Corners | None:
        flags = cv2.CALIB_CB_NORMALIZE_IMAGE | cv2.CALIB_CB_EXHAUSTIVE
        found, corners = cv2.findChessboardCornersSB(image, self._board.corners, flags=flags)
        return self._whole(image, corners) if found else None

    def _whole(self, image: Image, corners: ArrayLike) -> Corners:
        grid = _upright(np.asarray(corners, dtype=np.float64).reshape(*self._board.corners[::-1], 2))
        return self._board.points_m() / self._board.square_m, _onto_saddles(image, grid.reshape(-1, 2))

    def _patch(self, image: Image) -> Corners | None:
        """Which part of the board it is stays unknown, and does not matter: its pose takes that up."""
        cells, pixels = find_patch(image)
        counts = self._board.corners
        if len(cells) < max(MIN_CORNERS, MIN_PATCH_SHARE * math.prod(counts)):
            return None
        turned = np.stack([cells[:, 1], cells[:, 0].max() - cells[:, 0]], axis=1)
        # Where it fits either way, the board's longer side is taken to lie across the picture.
        longer = int(counts[1] > counts[0])
        fitting = [way for way in (cells, turned) if (way < counts).all()]
        fitting.sort(key=lambda way: abs(np.corrcoef(way[:, longer], pixels[:, 0])[0, 1]))
        return (fitting[-1], _onto_saddles(image, pixels)) if fitting else None

    def _charuco(self, image: Image) -> Corners | None:
        markers, marker_ids, _ = self._layouts[0][1].detectMarkers(image)
        if marker_ids is None or len(markers) < 4:
            return None
        best: Corners | None = None
        for all_cells, _, detector in self._layouts:
            corners, ids, _, _ = detector.detectBoard(image, markerCorners=markers, markerIds=marker_ids)
            if ids is None or len(ids) < max(MIN_CORNERS, 0 if best is None else len(best[0]) + 1):
                continue
            cells = all_cells[np.ravel(ids)]
            if np.linalg.eigvalsh(np.cov(cells.T))[0] >= MIN_SPREAD**2:
                best = cells, np.asarray(corners, dtype=np.float64).reshape(-1, 2)
        return best


def _layouts(board: Board) -> Iterator[tuple[Floats, cv2.aruco.ArucoDetector, cv2.aruco.CharucoDetector]]:
    """Both of OpenCV's layouts, also with the sides swapped. A layout that is wrong finds no corners."""
    # Reading only the middle of each cell recovers small and soft markers that the defaults misread.
    reading = cv2.aruco.DetectorParameters()
    reading.perspectiveRemovePixelPerCell, reading.perspectiveRemoveIgnoredMarginPerCell = 8, 0.3
    for squares in dict.fromkeys([board.squares, board.squares[::-1]]):
        turned = Board((squares[0], squares[1]), board.square_m, board.marker_m, board.dictionary)
        for legacy in (False, True) if squares[1] % 2 == 0 else (False,):
            layout = turned.charuco(legacy)
            markers = cv2.aruco.ArucoDetector(layout.getDictionary(), reading)
            yield turned.points_m() / board.square_m, markers, cv2.aruco.CharucoDetector(layout)


def _at_scale(search: Search, scale: float, image: Image) -> Corners | None:
    if min(image.shape) * scale < MIN_SIDE_PX:
        return None
    method = cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
    found = search(np.asarray(cv2.resize(image, None, fx=scale, fy=scale, interpolation=method), np.uint8))
    return found and (found[0], (found[1] + 0.5) / scale - 0.5)


def _is_cut(pixels: Floats, image: Image) -> bool:
    """Whether large squares run to the frame's edge, which is then why some corners are missing."""
    steps_px = _steps_px(pixels)
    margins_px = np.minimum(pixels, np.array(image.shape[::-1]) - pixels).min(axis=1)
    return bool(steps_px.min() > LARGE_SQUARE_PX and (margins_px < 1.5 * steps_px).any())


def _steps_px(pixels: Floats) -> Floats:
    """From each corner to the nearest other."""
    return np.array([np.partition(np.hypot(*(pixels - pixel).T), 1)[1] for pixel in pixels])


def _brightened(image: Image) -> Image:
    """OpenCV's finders have thresholds in grey levels, which a dim picture's edges do not pass."""
    white = max(float(np.quantile(image[::4, ::4], 0.99)), 1.0)
    return np.asarray(cv2.convertScaleAbs(image, alpha=DIM_WHITE / white)) if white < DIM_WHITE else image


def _upright(grid: Floats) -> Floats:
    """Number a chessboard the same way in each picture, as far as its symmetry allows."""
    across, down = grid[0, -1] - grid[0, 0], grid[-1, 0] - grid[0, 0]
    if grid.shape[0] == grid.shape[1] and abs(across[0] * down[1]) < abs(across[1] * down[0]):
        grid, across, down = grid.transpose(1, 0, 2), down, across
    return grid if across[0] * down[1] > across[1] * down[0] else grid[::-1]


def _onto_saddles(image: Image, rough: Floats) -> Floats:
    """The finder's corners can be pixels off. Each is drawn in, by a window that suits its own squares."""
    pixels = rough.astype(np.float32)
    windows = np.clip(_steps_px(rough) * 0.3, 2, 11).astype(int)
    np.clip(pixels, 0, np.array(image.shape[::-1]) - 1, out=pixels)
    until = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 20, 0.02)
    for window in map(int, np.unique(windows)):
        some = pixels[windows == window].reshape(-1, 1, 2)
        pixels[windows == window] = cv2.cornerSubPix(image, some, (window, window), (-1, -1), until).reshape(
            -1, 2
        )
    return pixels.astype(np.float64)
