"""CPU time of `ringform calibrate lens` on 25 pictures at 1280x720, beside a plain OpenCV script's.

Run from the repository's root: python -m benchmarks.lens_speed
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.calibration import board_scenes as scenes

PLAIN = """
import glob, cv2, numpy as np
board = np.zeros((54, 3), np.float32)
board[:, :2] = np.mgrid[:9, :6].T.reshape(-1, 2)
views = []
for path in glob.glob("photos/*"):
    image = cv2.imread(path, cv2.IMREAD_GRAYSCALE)
    found, corners = cv2.findChessboardCorners(image, (9, 6))
    if found:
        views.append(cv2.cornerSubPix(image, corners, (5, 5), (-1, -1), (3, 30, 0.001)))
cv2.calibrateCamera([board] * len(views), views, (1280, 720), None, None)
"""
OURS = ["-m", "ringform", "calibrate", "lens", "photos", "--board", scenes.CHESSBOARD, "--out", "lens.yaml"]


def cpu_s(arguments, folder):
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main():
    for fov_deg in (62, 160):
        with tempfile.TemporaryDirectory() as folder:
            scenes.write_pictures(
                Path(folder, "photos"), scenes.pictures(scenes.TrueLens(fov_deg), 0, count=25)
            )
            plain_s, ours_s = cpu_s(["-c", PLAIN], folder), cpu_s(OURS, folder)
            print(f"{fov_deg} degrees: OpenCV {plain_s:.1f} s, ringform {ours_s:.1f} s")


if __name__ == "__main__":
    main()
