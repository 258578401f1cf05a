"""All that stays the same from one frame of a camera to the next: where each pixel looks."""

import math
from functools import lru_cache

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.cameras.camera import Image
from onboard.geometry import Floats
from onboard.lens.model import Lens

Singles = NDArray[np.float32]
Window = tuple[slice, slice]  # rows, columns

# Solids are looked for on a grid this coarse. A finer one costs more than the pixels that it saves.
_TILE_PX = 8
# Room round a solid for its blurred edge.
_FRINGE_PX = 2


@lru_cache(maxsize=8)
def _optical_rays(lens: Lens) -> Singles:
    """(3, height + 1, width + 1), zero where there is no ray. The extra row and column give gradients."""
    width, height = lens.size
    rays = np.empty((3, height + 1, width + 1), np.float32)
    for top in range(0, height + 1, 32):  # In strips, which stay in the processor's cache.
        rows, columns = np.mgrid[top : min(top + 32, height + 1), : width + 1].astype(np.float64)
        strip = lens.rays(np.stack([columns.ravel(), rows.ravel()], axis=1))
        rays[:, top : top + 32] = np.nan_to_num(strip.T).reshape(3, -1, width + 1)
    return rays


def bounds(mask: NDArray[np.bool_]) -> Window | None:
    """The smallest window that holds every true pixel."""
    left, top, width, height = cv2.boundingRect(mask.view(np.uint8))
    return (slice(top, top + height), slice(left, left + width)) if width else None


class View:
    """A lens at one rotation on the body. Read-only, so robots and threads share it."""

    def __init__(self, lens: Lens, rotation: Floats) -> None:
        self.width, self.height = lens.size
        self.rotation = rotation
        self._rays = _optical_rays(lens)
        lit = self._rays[:, :-1, :-1].any(axis=0)
        # 255 where the lens has a ray; None if it has one everywhere.
        self.image_circle: Image | None = None if lit.all() else lit.astype(np.uint8) * np.uint8(255)

        tiles = self.body_rays(_TILE_PX)
        real = tiles.any(axis=0)
        reach = np.zeros(real.shape, np.float32)
        for axis in (0, 1):
            step = np.linalg.norm(np.roll(tiles, 1, axis + 1) - tiles, axis=0) * (
                real & np.roll(real, 1, axis)
            )
            np.moveaxis(step, axis, 0)[0] = 0
            reach = np.maximum(reach, step)
        # The angle from a tile's ray to its farthest pixel, with some to spare: half a diagonal is 0.71.
        reach = 0.8 * np.asarray(cv2.dilate(reach, np.ones((3, 3), np.uint8)), np.float32)
        elevation = np.arcsin(tiles[2].clip(-1, 1))
        self._azimuth = np.arctan2(tiles[1], tiles[0])
        self._lowest = np.where(real, elevation - reach, np.float32(np.inf))
        self._highest = elevation + reach
        self._spread = reach / np.maximum(np.cos(np.abs(elevation) + reach), np.float32(1e-3))

    def body_rays(self, every_px: int) -> Singles:
        """(3, rows, columns) in the body frame, for every so many pixels from the top left one."""
        sparse = self._rays[:, : self.height : every_px, : self.width : every_px]
        return np.asarray(np.tensordot(self.rotation.astype(np.float32), sparse, 1), np.float32)

    def window(self, x_m: float, y_m: float, radius_m: float, low_m: float, high_m: float) -> Window | None:
        """The pixels that may see an upright cylinder, which is placed from the camera in body axes."""
        distance_m = math.hypot(x_m, y_m)
        near_m, far_m = distance_m - radius_m, distance_m + radius_m
        if near_m <= 0:
            return slice(0, self.height), slice(0, self.width)
        lowest = math.atan2(low_m, near_m if low_m < 0 else far_m)
        highest = math.atan2(high_m, near_m if high_m > 0 else far_m)
        from_opposite = np.abs(np.abs(self._azimuth - math.atan2(y_m, x_m)) - math.pi)
        tiles = bounds(
            (from_opposite + self._spread > math.pi - math.asin(radius_m / distance_m))
            & (self._highest > lowest)
            & (self._lowest < highest)
        )
        return None if tiles is None else (_pixels(tiles[0], self.height), _pixels(tiles[1], self.width))

    def along(self, window: Window, axes: Floats) -> Singles:
        """(axes, rows + 1, columns + 1): the dot product of each pixel's ray with each body-frame axis."""
        rows, columns = window
        rays = self._rays[:, rows.start : rows.stop + 1, columns.start : columns.stop + 1]
        products: Singles = (axes @ self.rotation).astype(np.float32) @ rays.reshape(3, -1)
        return products.reshape(-1, *rays.shape[1:])


def _pixels(tiles: slice, limit: int) -> slice:
    margin = _TILE_PX // 2 + _FRINGE_PX
    last = (tiles.stop - 1) * _TILE_PX
    return slice(
        max(0, tiles.start * _TILE_PX - margin), limit if last + _TILE_PX + margin > limit else last + margin
    )
