"""Setting aside views and corners that no lens explains, before they can bend the fit."""

import math
from dataclasses import dataclass, replace

import numpy as np

from calibration.lens.solver import FAULTS, Corners, Estimate, solve, view_costs
from calibration.lens.start import as_pinhole, first_estimate, with_best_poses
from calibration.lens.views import Mask, Rejection, Session, View
from onboard.errors import BadInput

# Two views of a plane barely fix a lens, and one more must be there to hold out.
MIN_VIEWS = 3
# A pinhole's radius runs away toward 90 degrees, and no polynomial follows it past this.
PINHOLE_REACH_RAD = math.radians(80)
# In medians of the error, which for Gaussian noise is 1.18 sigma.
ROBUST_MEDIANS = 3.0
CORNER_MEDIANS = 5.0
VIEW_MEDIANS = 5.0
# Misses this small harm nothing, however much better the other corners are.
HARMLESS_PX = 0.4
# If more corners than this stand out, the fault is in the board or the model, and the grade must see it.
MAX_OUTLIER_SHARE = 0.025
# A view with this share of its corners astray is blurred, sheared or misnumbered as a whole.
BAD_VIEW_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Screened:
    views: list[View]
    rejections: list[Rejection]
    corners: Corners  # with the outliers unused
    outliers: Mask  # (V, N)
    starts: list[Estimate]  # one for each family that can reach all the corners, best first


def screen(session: Session) -> Screened:
    views, rejections = session.views, list(session.rejections)
    _need_enough(views, rejections)
    corners = Corners.of(views)
    starts = _robust_fits(first_estimate(corners, session.size), corners, session.size)
    errors = starts[0].errors_px(corners)
    limit_px = max(VIEW_MEDIANS * float(np.nanmedian(errors)), 2 * HARMLESS_PX)
    good = (errors > limit_px).sum(axis=1) <= BAD_VIEW_SHARE * corners.used.sum(axis=1)
    if not good.all():
        for index in np.flatnonzero(~good):
            miss_px = math.sqrt(np.nanmean(errors[index] ** 2))
            reason = f"outlier: misses by {miss_px:.1f} px; blurred, bent, misread or from another camera"
            rejections.append(Rejection(views[index].name, reason))
        views, corners = [view for view, kept in zip(views, good, strict=True) if kept], corners.only(good)
        _need_enough(views, rejections)
        starts = _robust_fits(first_estimate(corners, session.size), corners, session.size)
        errors = starts[0].errors_px(corners)
    limit_px = max(CORNER_MEDIANS * float(np.nanmedian(errors)), HARMLESS_PX)
    outliers = errors > max(limit_px, float(np.nanquantile(errors, 1 - MAX_OUTLIER_SHARE)))
    corners = replace(corners, used=corners.used & ~outliers)
    if (doubtful := np.array([view.may_be_turned for view in views])).any():
        corners, starts = _turned(_wrongly_turned(starts[0], corners, doubtful), corners, starts)
    return Screened(views, rejections, corners, outliers, starts)


def _wrongly_turned(start: Estimate, corners: Corners, doubtful: Mask) -> Mask:
    """A flat board fits as well either way round, but a bowed or stretched one does not."""
    as_found = solve(start, corners, [*range(8), *range(FAULTS.start, FAULTS.stop)], iterations=10)
    other_way, (turned,) = _turned(doubtful, corners, [as_found])
    costs, _ = view_costs(solve(turned, other_way, (), iterations=3), other_way, None)
    return doubtful & (costs < view_costs(as_found, corners, None)[0])


def _turned(views: Mask, corners: Corners, estimates: list[Estimate]) -> tuple[Corners, list[Estimate]]:
    """The same corners and fits, with these views' boards numbered a quarter turn round."""
    turns = np.where(views[:, None, None], [[0, -1, 0], [1, 0, 0], [0, 0, 1]], np.eye(3))
    corners = replace(corners, board=corners.board @ turns[:, :2, :2])
    return corners, [replace(estimate, rotations=estimate.rotations @ turns) for estimate in estimates]


def _need_enough(views: list[View], rejections: list[Rejection]) -> None:
    if len(views) < MIN_VIEWS:
        example = f" ({rejections[-1].name}: {rejections[-1].reason})" if rejections else ""
        raise BadInput(
            f"only {len(views)} usable views of the board{example}, and a lens takes at least {MIN_VIEWS}. "
            "Take about 25, all over the frame and tilted in different ways."
        )


def _robust_fits(rough: Estimate, corners: Corners, size: tuple[int, int]) -> list[Estimate]:
    def robust_px(estimate: Estimate) -> float:
        return max(ROBUST_MEDIANS * float(np.nanmedian(estimate.errors_px(corners))), HARMLESS_PX)

    fisheye = solve(rough, corners, range(8), robust_px(rough), 20)
    fisheye = with_best_poses(fisheye, corners, size, robust_px(fisheye))
    fits = [solve(fisheye, corners, range(10), robust_px(fisheye), 20)]
    points = fisheye.points(corners)[corners.used]
    if (points[:, 2] > math.cos(PINHOLE_REACH_RAD) * np.linalg.norm(points, axis=1)).all():
        fits.append(solve(as_pinhole(fisheye, corners), corners, range(9), robust_px(fisheye), 20))
    scale_px = min(map(robust_px, fits))
    return sorted(fits, key=lambda fit: view_costs(fit, corners, scale_px)[0].sum())
