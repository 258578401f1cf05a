"""Where the robots probably were, from what each saw of its neighbors and told its wheels."""

import math

import numpy as np
from numpy.typing import NDArray

from onboard.geometry import Floats

Places = NDArray[np.complex128]  # x + iy


def estimate_poses(step_s: float, previous: Places, following: Places, velocity: Places) -> Floats:
    """(samples, robots, 3) poses, NaN unless every robot saw both neighbors.

    The arguments are (samples, robots), each in its robot's own frame. They fix the ring's shape at each
    sample. How the whole ring slid and turned between samples comes from the commands, so it drifts.
    """
    poses = np.full((*previous.shape, 3), np.nan)
    known = ((np.abs(previous * following) > 0) & np.isfinite(previous + following + velocity)).all(axis=1)
    if not known.any():
        return poses
    places, headings = _shapes(previous[known], following[known])
    expected = (places + np.exp(1j * headings) * velocity[known] * step_s)[:-1]
    turns = np.angle((expected * places[1:].conj()).sum(axis=1))
    turned = np.cumsum(np.append(0.0, turns))
    slid = np.cumsum(np.append(0.0, np.exp(1j * turned[:-1]) * expected.mean(axis=1)))
    world = slid[:, None] + np.exp(1j * turned)[:, None] * places
    poses[known] = np.stack([world.real, world.imag, np.unwrap(headings + turned[:, None], axis=0)], axis=2)
    return poses


def _shapes(previous: Places, following: Places) -> tuple[Places, Floats]:
    """Places about the centroid, and headings with robot 1's at zero, by walking round the ring."""
    back = np.roll(previous, -1, axis=1)  # the same edge as `following`, seen from its other end
    turns = np.angle(-following * back.conj())
    unclosed = (turns.sum(axis=1, keepdims=True) + math.pi) % math.tau - math.pi
    turns -= unclosed / turns.shape[1]
    headings = np.cumsum(turns, axis=1) - turns
    edges = np.exp(1j * (headings + np.angle(following))) * (np.abs(following) + np.abs(back)) / 2
    edges -= edges.mean(axis=1, keepdims=True)
    places = np.cumsum(edges, axis=1) - edges
    return places - places.mean(axis=1, keepdims=True), headings
