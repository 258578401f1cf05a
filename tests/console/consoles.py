"""The console as a real process, and the ring that the browser test and the benchmark put behind it."""

import subprocess
from contextlib import closing, contextmanager

from sim.hil.rig import Rig
from tests.fleet.robots import loopback_ring
from tests.helpers import RINGFORM

LIGHT_TRIANGLE = """
[control]
start = "manual"
[[cameras]]
lens = { model = "fisheye", fov_deg = 120, size = [640, 360] }
[sim]
start = [[0, 0, 58], [0, 0.75, -51], [0.9, 0.55, -172]]
"""


@contextmanager
def console(*arguments):
    """Yields the page's address."""
    command = [*RINGFORM, "console", "--port", "0", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().split()[-1]
        finally:
            process.terminate()
            process.communicate()
    assert process.returncode == 0


@contextmanager
def three_real_robots(folder):
    with closing(Rig(loopback_ring(folder, 3, LIGHT_TRIANGLE), [1, 2, 3], folder / "rig", fps=10)) as rig:
        rig.start()
        yield rig


def wheels_turn(rig):
    return any(any(robot.far_end.board.wheels_mps) for robot in rig.robots.values())
