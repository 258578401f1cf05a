"""What the robot knows of its surroundings in one tick."""

from typing import NamedTuple

from onboard.control.odometry import Odometry
from onboard.control.towers import Towers


class Scene(NamedTuple):
    now_s: float
    delay_s: float  # from an exposure to the wheels following it
    odometry: Odometry
    towers: Towers
    around: dict[int, complex]  # every tower in view or in memory, in the body frame
