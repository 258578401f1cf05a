"""A tag's own coordinates, in which its square runs from (0, 0) to (1, 1), and their pixels through a lens.

The lens is asked only for a grid of nodes on each tag. A polynomial through the nodes gives any other point
to a few thousandths of a pixel, by one matrix product: numpy's cost at this size is per call.
"""

import numpy as np

from onboard.geometry import Floats

# Bottom-left, bottom-right, top-right, top-left. The second coordinate runs down.
SQUARE = np.array([[0.0, 1.0], [1.0, 1.0], [1.0, 0.0], [0.0, 0.0]])

_STEPS = np.linspace(0, 1, 5)
_NODES = np.stack(np.meshgrid(_STEPS, _STEPS, indexing="ij"), axis=-1).reshape(-1, 2)
_OTHER_CORNERS = np.array([np.delete(np.arange(4), corner) for corner in range(4)])


def _powers(points: Floats) -> Floats:
    right, down = (np.vander(values, len(_STEPS)) for values in points.reshape(-1, 2).T)
    return np.asarray((right[:, :, None] * down[:, None]).reshape(len(right), -1))


def from_nodes(points: Floats) -> Floats:
    """The matrix that takes the nodes' pixels to those of these (..., 2) points."""
    return np.asarray(_powers(points) @ np.linalg.inv(_powers(_NODES)))


# The matrix that takes anything at the four corners evenly to the nodes, and the nodes that are corners.
TO_NODES = (1 - np.abs(_NODES[:, None] - SQUARE)).prod(axis=2)
CORNER_NODES = TO_NODES.argmax(axis=0)


def flattened(corners: Floats) -> Floats:
    """(tags, 4, 3) rays, scaled to end at the corners of a parallelogram. The cells lie evenly between."""
    return np.asarray(corners * np.abs(np.linalg.det(corners.take(_OTHER_CORNERS, axis=1)))[..., None])
