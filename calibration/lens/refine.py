"""Corners to a few hundredths of a pixel.

A chessboard looks the same when turned half a turn about a corner, whatever the blur, the gamma or the
spread of the ink. So each corner is moved until pairs of points opposite each other are equally bright.
The pairs follow the board's edges as the lens bends them. This also frees the result from the half-pixel
shift that some versions of OpenCV give ChArUco corners.
"""

import cv2
import numpy as np
from numpy.typing import NDArray

from calibration.board import Board
from onboard.cameras.camera import Image
from onboard.geometry import Floats

# In squares. Points lie in a strip along each edge, well clear of the next corner.
STRIP_LENGTH, STRIP_HALF_WIDTH = 0.45, 0.15
# Of the white gap beside a ChArUco marker, which is seldom printed exactly in its square's middle.
CLEAR_SHARE = 0.5
# A strip must hold the whole of a blurred edge, even where that takes it nearer to a marker.
MIN_HALF_WIDTH_PX, MAX_HALF_WIDTH = 2.5, 0.25
SAMPLES_ALONG, SAMPLES_ACROSS = 10, 9
# Past this, a longer strip gains little against noise and picks up more of the print's own faults.
MAX_SQUARE_PX = 60.0
# Smooths noise and the pixel grid, and bridges the gaps between samples.
BLUR_PX = 1.0
# In squares: the reach of the neighbors that give a corner's local shape.
NEIGHBORHOOD = 0.9
# Leaves a bend at zero where too few neighbors show it. Slopes are spared, or they would leak into the bends.
RIDGE = np.diag([1e-9] * 2 + [1e-4] * 3 + [1e-3] * 4)
ITERATIONS = 8
SETTLED_PX = 0.003
# In squares. A corner that moves further has slid onto something else.
MAX_MOVE = 0.25


def refine_corners(image: Image, board: Board, cells: Floats, pixels: Floats) -> Floats:
    """Better `pixels` for the corners at `cells`, which counts squares across and down the board."""
    smooth = cv2.GaussianBlur(image.astype(np.float32), (0, 0), BLUR_PX)
    layers = np.dstack(
        [smooth, cv2.Sobel(smooth, -1, 1, 0, scale=1 / 8), cv2.Sobel(smooth, -1, 0, 1, scale=1 / 8)]
    )
    layers = np.asarray(layers, dtype=np.float32)
    gap = (1 - board.marker_m / board.square_m) / 2
    # The second round takes the board's local shape from corners that are already good.
    for _ in range(2):
        pixels = _most_symmetric(layers, pixels, _local_shapes(cells, pixels), gap)
    return pixels


def _local_shapes(cells: Floats, pixels: Floats) -> Floats:
    """(N, 9, 2): about each corner, pixels as a cubic of the board. A quadratic errs along the rim."""
    shapes = np.empty((len(cells), 9, 2))
    for index, cell in enumerate(cells):
        near = np.abs(cells - cell).max(axis=1) <= 3
        offsets = cells[near] - cell
        terms = _cubic(offsets)
        weighted = terms.T * np.exp(-(np.linalg.norm(offsets, axis=1) ** 1.5) / NEIGHBORHOOD)
        shapes[index] = np.linalg.solve(weighted @ terms + RIDGE, weighted @ (pixels[near] - pixels[index]))
    return shapes


def _cubic(offsets: Floats) -> Floats:
    x, y = offsets[..., 0], offsets[..., 1]
    return np.stack([x, y, x * x, x * y, y * y, x * x * x, x * x * y, x * y * y, y * y * y], axis=-1)


def _strips(square_px: Floats, gap: float) -> Floats:
    """(N, samples, 2) offsets on the board, from (N, 2) sizes of the squares at each corner."""
    squares = np.minimum(1, MAX_SQUARE_PX / square_px)
    lengths = STRIP_LENGTH * squares
    half_widths = np.minimum(STRIP_HALF_WIDTH * squares, CLEAR_SHARE * gap)
    half_widths = np.maximum(half_widths, np.minimum(MIN_HALF_WIDTH_PX / square_px, MAX_HALF_WIDTH))
    along, across = np.meshgrid(np.linspace(0, 1, SAMPLES_ALONG + 1)[1:], np.linspace(-1, 1, SAMPLES_ACROSS))
    along, across = along.reshape(-1, 1) * lengths[:, None], across.reshape(-1, 1) * half_widths[:, None]
    return np.concatenate(
        [np.where([True, False], along, across), np.where([False, True], along, across)], axis=1
    )


def _most_symmetric(layers: NDArray[np.float32], start: Floats, shapes: Floats, gap: float) -> Floats:
    square_px = np.linalg.norm(shapes[:, :2], axis=2) + 1e-9
    offsets = _strips(square_px, gap)
    ahead, behind = _cubic(offsets) @ shapes, _cubic(-offsets) @ shapes
    pixels = start.copy()
    moving = np.arange(len(pixels))
    for _ in range(ITERATIONS):
        one, one_inside = _sample(layers, pixels[moving, None] + ahead[moving])
        other, other_inside = _sample(layers, pixels[moving, None] + behind[moving])
        difference = (one - other) * (one_inside * other_inside)
        # Two more unknowns take up light that fades across the corner.
        fading = (one + other)[..., :1] * offsets[moving] * (one_inside * other_inside)
        slopes = np.concatenate([difference[..., 1:], fading], axis=2)
        turned = slopes.transpose(0, 2, 1)
        step = -np.linalg.solve(turned @ slopes + 1e-6 * np.eye(4), turned @ difference[..., :1])[:, :2, 0]
        pixels[moving] += step
        moving = moving[np.abs(step).max(axis=1) > SETTLED_PX]
        if not len(moving):
            break
    strayed = np.linalg.norm(pixels - start, axis=1) > MAX_MOVE * square_px.min(axis=1)
    return np.where(strayed[:, None], start, pixels)


def _sample(layers: NDArray[np.float32], points: Floats) -> tuple[Floats, Floats]:
    """Bilinear values, and 1 where the point is in the frame. OpenCV's remap rounds to 1/32 pixel."""
    height, width, depth = layers.shape
    held = np.clip(points, 0, [width - 1.001, height - 1.001])
    whole = held.astype(np.intp)
    right, down = (held - whole)[..., :1], (held - whole)[..., 1:]
    flat, at = layers.reshape(-1, depth), whole[..., 1] * width + whole[..., 0]
    upper = flat.take(at, axis=0) * (1 - right) + flat.take(at + 1, axis=0) * right
    lower = flat.take(at + width, axis=0) * (1 - right) + flat.take(at + width + 1, axis=0) * right
    return upper * (1 - down) + lower * down, (held == points).all(axis=-1, keepdims=True).astype(np.float64)
