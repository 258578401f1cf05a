"""Bundle adjustment of a spin: the cameras, tags and poses that best explain every corner.

The towers stand still and come round again after exactly one turn, which is what fixes the cameras. Where
none is in view the wheels carry the heading across. They are trusted only as far as their steps prove
even in the rest of the turn.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from calibration.motion.scene import FACING, HEIGHT, PITCH, ROLL, Scene, Views, X, Y
from onboard.geometry import Floats

# How far a hand-built robot is expected to be from its ring file: the terms of Eye.corrected.
_CAMERA_SPREAD = np.array([*np.radians([5, 5, 5]), 0.03, 0.03, 0.03, 0.05])
_TAG_SPREAD = {HEIGHT: 0.02, FACING: 1.0, PITCH: math.radians(2), ROLL: math.radians(2)}
_HELD = 1e-6
# The unevenness of one step, in metres of wander and radians of turn: at first, and at the least. The
# floors stand for what repeats at each turn, such as a sloping floor, and so does not show as scatter.
_FIRST_STEP_SPREAD = (0.003, math.radians(3))
_LEAST_STEP_SPREAD = (0.0002, math.radians(0.02))
# A detector's errors repeat from corner to corner, so they never average down as far as their scatter says.
_LEAST_CORNER_PX = 0.1
# A view that misses by this many deviations has half its weight, and by twice that is called an outlier.
_ROBUST_DEVIATIONS = 3.0
# The least deviation in each round. It starts wide, or the first turn would settle and reject the second.
_ROUNDS_PX = (30, 5, 1, 0.3, *[_LEAST_CORNER_PX] * 4)
_STEPS_IN_ROUND = 8
_FACINGS_RAD = np.radians(np.arange(-84, 85, 3))
_NUDGE = 1e-6


@dataclass(frozen=True)
class Fit:
    scene: Scene
    covariance: Floats  # of the corrections, flattened
    gain: float  # true over commanded turn, for the survey's short steps
    rms_px: float  # for each corner, without the outliers
    outliers: float  # their share of the views
    jump_m: float  # the farthest that the robot seems to have shifted in one step


def adjust(scene: Scene, views: Views, commanded_rad: list[float], held: NDArray[np.bool_]) -> Fit:
    """`held` marks the corrections that must stay zero."""
    problem = _Problem(scene, views, commanded_rad, held)
    terms = problem.start
    for least_px in _ROUNDS_PX:
        for _ in range(_STEPS_IN_ROUND):
            terms, information, settled = problem.step(terms, least_px)
            if settled:
                break
        covariance = np.asarray(np.linalg.inv(information), np.float64)
        if least_px >= 1:
            terms = problem.with_best_facings(terms)
        else:
            problem.learn_step_spread(terms, covariance)
    scene = problem.scene(terms)
    squares = (scene.misses_px(views) ** 2).mean(axis=1)
    inliers = squares < (2 * _ROBUST_DEVIATIONS * _deviation_px(squares)) ** 2
    rms_px = math.sqrt(2 * squares[inliers].mean())
    jump_m = float(np.linalg.norm(np.diff(scene.poses[:, :2], axis=0), axis=1).max())
    return Fit(
        scene,
        covariance[: held.size, : held.size],
        float(terms[-1]),
        rms_px,
        1 - float(inliers.mean()),
        jump_m,
    )


def _deviation_px(squares: Floats) -> float:
    return max(_LEAST_CORNER_PX, math.sqrt(np.median(squares)))


class _Problem:
    """The terms are the scene's corrections, tags and poses in a row, and then the gain."""

    def __init__(
        self, scene: Scene, views: Views, commanded_rad: list[float], held: NDArray[np.bool_]
    ) -> None:
        self._scene, self._views = scene, views
        parts = scene.corrections * ~held, scene.tags, scene.poses
        self.start = np.concatenate([*map(np.ravel, parts), [scene.poses[-1, 2] / sum(commanded_rad)]])
        ends = np.cumsum([part.size for part in parts])
        self._places = [
            np.arange(end - part.size, end).reshape(part.shape) for part, end in zip(parts, ends, strict=True)
        ]
        cameras, self._tags, poses = self._places

        # What is known beside the corners is linear: rows @ terms is near `expected`, within `spread`.
        pick = np.eye(len(self.start))
        steps = pick[poses[1:]] - pick[poses[:-1]]
        steps[:, 2, -1] = np.negative(commanded_rad)
        tag_terms = self._tags[:, list(_TAG_SPREAD)].ravel()
        groups = (
            (steps[:, :2].reshape(-1, len(pick)), 0.0, _FIRST_STEP_SPREAD[0]),
            (steps[:, 2], 0.0, _FIRST_STEP_SPREAD[1]),
            (pick[cameras.ravel()], 0.0, np.where(held, _HELD, _CAMERA_SPREAD).ravel()),
            (pick[tag_terms], self.start[tag_terms], np.resize(list(_TAG_SPREAD.values()), len(tag_terms))),
            (pick[poses[0]], 0.0, _HELD),
        )
        self._rows = np.concatenate([rows for rows, _, _ in groups])
        self._expected = np.concatenate([np.broadcast_to(value, len(rows)) for rows, value, _ in groups])
        self._spread = np.concatenate([np.broadcast_to(spread, len(rows)) for rows, _, spread in groups])
        self._step_rows = slice(0, 2 * len(steps)), slice(2 * len(steps), 3 * len(steps))

    def scene(self, terms: Floats) -> Scene:
        corrections, tags, poses = (terms[places] for places in self._places)
        return replace(self._scene, corrections=corrections, tags=tags, poses=poses)

    def step(self, terms: Floats, least_px: float) -> tuple[Floats, Floats, bool]:
        """One Levenberg-Marquardt step: the new terms, their information matrix, and whether that is all."""
        misses = self.scene(terms).misses_px(self._views)
        squares = (misses**2).mean(axis=1)
        deviation = max(least_px, _deviation_px(squares))
        weights = 1 / np.sqrt(deviation**2 + squares / _ROBUST_DEVIATIONS**2)[:, None]

        def residuals(terms: Floats) -> Floats:
            corners = self.scene(terms).misses_px(self._views) * weights
            return np.concatenate([corners.ravel(), (self._rows @ terms - self._expected) / self._spread])

        corners, known = self._slopes(terms, misses, weights), self._rows / self._spread[:, None]
        now = residuals(terms)
        information = (corners.T @ corners).toarray() + known.T @ known
        gradient = corners.T @ now[: misses.size] + known.T @ now[misses.size :]
        for damping in (0, *np.logspace(-8, 2, 6)):
            trial = terms - np.linalg.solve(information + damping * np.diag(np.diag(information)), gradient)
            if (gained := now @ now - np.sum(residuals(trial) ** 2)) >= 0:
                return trial, information, bool(gained < 0.1)
        return terms, information, True

    def _slopes(self, terms: Floats, misses: Floats, weights: Floats) -> csr_matrix:
        """A view depends on one camera, one tag and one pose, so one nudge serves every tag at once."""
        views, slopes, columns = self._views, [], []
        for places, owner in zip(self._places, (views.camera, views.tag, views.stop), strict=True):
            for column in places.T:
                nudged = terms.copy()
                nudged[column] += _NUDGE
                slopes.append((self.scene(nudged).misses_px(views) - misses) / _NUDGE * weights)
                columns.append(np.repeat(column[owner], 8))
        rows = np.tile(np.arange(misses.size), len(slopes))
        return csr_matrix((np.ravel(slopes), (rows, np.ravel(columns))), (misses.size, len(terms)))

    def learn_step_spread(self, terms: Floats, covariance: Floats) -> None:
        """Each kind of step's scatter, over the number of steps that the cameras were able to check."""
        for group, least in zip(self._step_rows, _LEAST_STEP_SPREAD, strict=True):
            rows = self._rows[group]
            checked = len(rows) - np.sum(rows @ covariance * rows / self._spread[group, None] ** 2)
            if checked > 2:
                self._spread[group] = max(least, math.sqrt(np.sum((rows @ terms) ** 2) / checked))

    def with_best_facings(self, terms: Floats) -> Floats:
        """Every tag upright, and turned as best fits its shape, whatever its size and place.

        A tag turned left looks much like one turned right, and no small step leads from one to the other.
        """
        views, terms = self._views, terms.copy()
        terms[self._tags[:, [PITCH, ROLL]]] = 0
        face_on = np.arctan2(-terms[self._tags[:, Y]], -terms[self._tags[:, X]])
        seen, costs = _shapes(views.corners_px), []
        for turn_rad in _FACINGS_RAD:
            terms[self._tags[:, FACING]] = face_on + turn_rad
            shapes = _shapes(self.scene(terms).misses_px(views).reshape(-1, 4, 2) + views.corners_px)
            costs.append(np.bincount(views.tag, np.linalg.norm(shapes - seen, axis=(1, 2))))
        terms[self._tags[:, FACING]] = face_on + _FACINGS_RAD[np.argmin(costs, axis=0)]
        return terms


def _shapes(corners_px: Floats) -> Floats:
    centred = corners_px - corners_px.mean(axis=1, keepdims=True)
    return np.asarray(centred / np.linalg.norm(centred, axis=(1, 2), keepdims=True))
