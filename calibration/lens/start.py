"""A first estimate with no guess from the user, for any field of view."""

from dataclasses import replace

import numpy as np

from calibration.lens.solver import DISTORTION, TERMS, Corners, Estimate, project, solve, view_costs
from onboard.geometry import Floats
from onboard.lens.model import Lens

# The angles off axis that the furthest corner is tried at: from a long lens to far past a hemisphere.
REACHES_RAD = np.radians([4, 8, 14, 22, 32, 44, 58, 74, 92, 112, 135])
# The best few are each followed downhill, because the first ranking knows nothing of distortion.
STARTS = 3
# Of the frame's diagonal: what counts as a plain miss while the lens is still rough.
ROUGH = 0.003
CENTRE_AND_BEND = (0, 1, 2, 3, 4)


def first_estimate(corners: Corners, size: tuple[int, int]) -> Estimate:
    """A rough fisheye. With its polynomial, that family comes near to any lens."""
    centre = (np.array(size) - 1) / 2
    furthest_px = np.linalg.norm(corners.pixels - centre, axis=2).max()
    robust_px = ROUGH * float(np.hypot(*size))

    def cost(estimate: Estimate) -> float:
        return float(np.nan_to_num(view_costs(estimate, corners, robust_px)[0].sum(), nan=np.inf))

    guesses = []
    for reach_rad in REACHES_RAD:
        terms = np.zeros(TERMS)
        terms[:2], terms[2:4] = furthest_px / reach_rad, centre
        guesses.append(Estimate("fisheye", terms, *_poses(corners, lens_of("fisheye", terms, size))))
    guesses = sorted((solve(guess, corners, (), robust_px, iterations=2) for guess in guesses), key=cost)
    best = min(
        (solve(guess, corners, CENTRE_AND_BEND, robust_px, 15) for guess in guesses[:STARTS]), key=cost
    )
    return with_best_poses(best, corners, size, robust_px)


def lens_of(family: str, terms: Floats, size: tuple[int, int]) -> Lens:
    """The lens that these terms describe, with the shortest list of coefficients that ROS would write."""
    fx, fy, cx, cy, *distortion = terms[: DISTORTION.stop].tolist()
    if family == "pinhole":
        return Lens("pinhole", size, fx, fy, cx, cy, tuple(distortion[: 8 if any(distortion[5:]) else 5]))
    return Lens("fisheye", size, fx, fy, cx, cy, tuple(distortion[: 6 if any(distortion[4:]) else 4]))


def with_best_poses(
    estimate: Estimate, corners: Corners, size: tuple[int, int], robust_px: float
) -> Estimate:
    """Free each view from a wrong minimum: a distant board looks much the same tilted either way."""
    afresh = Estimate(
        estimate.family, estimate.terms, *_poses(corners, lens_of(estimate.family, estimate.terms, size))
    )
    options = [
        estimate,
        *(solve(other, corners, (), robust_px, 8) for other in (afresh, _mirrored(estimate))),
    ]
    costs = np.nan_to_num([view_costs(option, corners, robust_px)[0] for option in options], nan=np.inf)
    best, views = costs.argmin(axis=0), np.arange(len(corners.used))
    rotations = np.stack([option.rotations for option in options])[best, views]
    return replace(
        estimate, rotations=rotations, shifts=np.stack([option.shifts for option in options])[best, views]
    )


def _mirrored(estimate: Estimate) -> Estimate:
    towards = estimate.shifts / np.linalg.norm(estimate.shifts, axis=1, keepdims=True)
    mirrors = np.eye(3) - 2 * towards[:, :, None] * towards[:, None]
    return replace(estimate, rotations=mirrors @ estimate.rotations * [1, 1, -1])


def _poses(corners: Corners, lens: Lens) -> tuple[Floats, Floats]:
    """From the homography between the board and the rays, which may point backward."""
    rays = np.nan_to_num(lens.rays(corners.pixels)).reshape(*corners.used.shape, 3) * corners.used[..., None]
    board = np.concatenate([corners.board, np.ones_like(corners.board[..., :1])], axis=2)
    # Each corner asks that (homography @ board) have no part across its ray.
    across = np.eye(3) * (rays**2).sum(axis=2)[..., None, None] - rays[..., :, None] * rays[..., None, :]
    normal = np.einsum("vnij,vnkl->vikjl", across, board[..., :, None] * board[..., None, :], optimize=True)
    homographies = np.linalg.eigh(normal.reshape(-1, 9, 9))[1][:, :, 0].reshape(-1, 3, 3)
    homographies *= np.where(np.einsum("vij,vnj,vni->v", homographies, board, rays) < 0, -1, 1)[:, None, None]
    left, scales, right = np.linalg.svd(homographies[:, :, :2], full_matrices=False)
    axes = left @ right
    rotations = np.concatenate([axes, np.cross(axes[:, :, 0], axes[:, :, 1])[:, :, None]], axis=2)
    return rotations, homographies[:, :, 2] / (scales.mean(axis=1, keepdims=True) + 1e-12) + 1e-9


def as_pinhole(fisheye: Estimate, corners: Corners) -> Estimate:
    """The pinhole with two radial terms that comes nearest to this fisheye where the corners are."""
    points = fisheye.points(corners)[corners.used]
    tangents = np.hypot(points[:, 0], points[:, 1]) / points[:, 2]
    plane = (project("fisheye", fisheye.terms, points) - fisheye.terms[2:4]) / fisheye.terms[:2]
    bends = np.linalg.norm(plane, axis=1) - tangents
    terms = np.zeros(TERMS)
    terms[:4] = fisheye.terms[:4]
    terms[4:6] = np.linalg.lstsq(tangents[:, None] ** [3, 5], bends, rcond=None)[0]
    return replace(fisheye, family="pinhole", terms=terms)
