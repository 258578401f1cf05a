"""The build guide's table of lenses says what `ringform check` says."""

import json
import re

import pytest

from tests.helpers import ROOT, cli, write_ring

GUIDE = (ROOT / "docs/build-guide.md").read_text(encoding="utf-8")
HEAD, _, *ROWS = [
    [cell.strip() for cell in line.strip("|").split("|")]
    for line in re.search(r"^\| Camera \| Star.*?\n\n", GUIDE, re.MULTILINE | re.DOTALL)[0].split("\n")[:-2]
]
ROBOTS = {"Star": 5, "Triangle": 3, "Square": 4, "Hexagon": 6, "Decagon": 10}
TIGHT_DEG = 20


def camera(model, fov_deg, size=(1280, 720), rpy_deg=(0, 0, 0)):
    lens = f'model = "{model}", fov_deg = {fov_deg}, size = {list(size)}'
    return f"[[cameras]]\nlens = {{ {lens} }}\nrpy_deg = {list(rpy_deg)}\n"


CAMERAS = {
    "66°: Camera Module 3": camera("pinhole", 66),
    "102°: Camera Module 3 Wide": camera("pinhole", 102),
    "140° fisheye": camera("fisheye", 140),
    "180° fisheye": camera("fisheye", 180),
    "200° fisheye": camera("fisheye", 200),
    "Two Module 3 Wides, turned 45° left and right": "".join(
        camera("pinhole", 102, rpy_deg=(0, 0, yaw)) for yaw in (45, -45)
    ),
    "200° fisheye looking up, its whole circle in the frame": camera(
        "fisheye", 200, (1200, 1200), (0, -90, 0)
    ),
}


@pytest.mark.parametrize("row", ROWS, ids=range(len(ROWS)))
def test_each_lens_suits_the_shapes_that_the_guide_says(row, tmp_path):
    verdicts = []
    for title in HEAD[1:]:
        shape, angle = title.removesuffix("°").split(", ")
        ring = write_ring(tmp_path, [int(angle)] * ROBOTS[shape], CAMERAS[row[0]])
        report = json.loads(cli("check", ring, "--json").stdout)
        spare_deg = 2 * report["robots"][0]["margin_deg"]
        verdicts.append("no" if not report["works"] else "tight" if spare_deg < TIGHT_DEG else "yes")
    assert verdicts == row[1:]
    assert f'"tight" is under {TIGHT_DEG} degrees' in GUIDE
