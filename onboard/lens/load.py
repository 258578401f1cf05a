"""The lens that a file or a ring's camera names."""

from pathlib import Path

import yaml

from onboard.cameras.settings import NominalLens
from onboard.files import read_text, resolve
from onboard.lens.model import Lens
from onboard.ring.ring import Robot


def read_lens(path: Path) -> Lens:
    tree = yaml.safe_load(read_text(path, "lens file"))
    fx, skew, cx, _, fy, cy, *_ = map(float, tree["camera_matrix"]["data"])
    distortion = tuple(map(float, tree["distortion_coefficients"]["data"]))
    size = (tree["image_width"], tree["image_height"])
    fisheye = tree.get("distortion_model") == "equidistant"
    return Lens("fisheye" if fisheye else "pinhole", size, fx, fy, cx, cy, distortion, skew)


def lenses_of(robot: Robot) -> tuple[Lens, ...]:
    """One lens for each of the robot's cameras."""
    return tuple(
        Lens.nominal(camera.lens)
        if isinstance(camera.lens, NominalLens)
        else read_lens(resolve(robot.folder, camera.lens))
        for camera in robot.cameras
    )
