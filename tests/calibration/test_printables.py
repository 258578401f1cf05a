"""Each PDF is rasterised, then read by the stock detectors."""

import cv2
import numpy as np
import pypdfium2
import pytest

from onboard.vision.detector import StockDetector
from tests.helpers import cli, write_ring

PX_PER_MM = 4
PAPERS_MM = {"a4": [210, 297], "letter": [215.9, 279.4]}
DETECTORS = {family: StockDetector(family) for family in ("tag36h11", "tagCircle21h7")}


def printed(tmp_path, *arguments, paper="a4"):
    """Each page's picture and text."""
    result = cli("print", *arguments, "--paper", paper, "--out", tmp_path / "out.pdf")
    assert result.exit_code == 0, result.stderr
    pages = []
    for page in pypdfium2.PdfDocument((tmp_path / "out.pdf").read_bytes()):
        assert sorted(np.array(page.get_size()) * 25.4 / 72) == pytest.approx(PAPERS_MM[paper], abs=0.01)
        image = page.render(scale=PX_PER_MM * 25.4 / 72, grayscale=True).to_numpy()
        pages.append((np.atleast_3d(image)[..., 0].copy(), page.get_textpage().get_text_bounded()))
    return pages


def tags_on(image, family="tag36h11"):
    return sorted(DETECTORS[family].detect(image), key=lambda tag: (round(tag.center[1] / 20), tag.center[0]))


@pytest.mark.parametrize("paper", PAPERS_MM)
def test_towers_have_their_ids_upright_at_true_size_and_one_face_apart(tmp_path, paper):
    ring = write_ring(tmp_path, [60] * 3, "[tags]\nfirst_id = 20")
    found = []
    for image, text in printed(tmp_path, "towers", ring, paper=paper):
        left, right = tags_on(image)
        assert (right.center - left.center) / PX_PER_MM == pytest.approx([125, 0], abs=0.3)
        for tag in left, right:
            upright = [[-50, 50], [50, 50], [50, -50], [-50, -50]]
            np.testing.assert_allclose((tag.corners - tag.center) / PX_PER_MM, upright, atol=0.3)
            robot, face = divmod(tag.tag_id - 20, 4)
            assert f"Robot {robot + 1}, face {face}" in text
            x, y = np.rint(tag.center).astype(int)
            margin = image[y - 246 : y + 246, x - 246 : x + 246].copy()
            margin[42:-42, 42:-42] = 255
            assert margin.min() == 255
            found.append(tag.tag_id)
    assert found == list(range(20, 32))


def test_the_label_gives_the_height_that_puts_the_tag_at_height_m(tmp_path):
    image, text = printed(tmp_path, "towers", write_ring(tmp_path), "--robot", 1)[0]
    x, y = np.rint(tags_on(image)[0].center).astype(int)
    edge_mm = 51 + np.argmax(image[y + 51 * PX_PER_MM :, x - 55 * PX_PER_MM] < 250) / PX_PER_MM
    assert float(text.split("This edge: ")[1].split()[0]) + edge_mm == pytest.approx(220, abs=0.8)


@pytest.mark.parametrize(
    ("family", "faces", "size_m", "offset_m"),
    [
        ("tag36h11", 1, 0.15, 0),
        ("tag36h11", 3, 0.1, 0.1),
        ("tag36h11", 12, 0.03, 0.075),
        ("tagCircle21h7", 4, 0.05, 0.045),
    ],
)
def test_other_towers_come_out_whole_and_in_order(tmp_path, family, faces, size_m, offset_m):
    ring = write_ring(tmp_path, more=f"[tags]\n{family = }\n{faces = }\n{size_m = }\n{offset_m = }")
    tags = [
        tag for image, _ in printed(tmp_path, "towers", ring, "--robot", 2) for tag in tags_on(image, family)
    ]
    assert [tag.tag_id for tag in tags] == list(range(faces, 2 * faces))
    assert np.ptp(tags[0].corners, axis=0) / PX_PER_MM == pytest.approx(size_m * 1000, abs=0.5)


@pytest.mark.parametrize("paper", PAPERS_MM)
def test_a_chessboard_and_its_ruler_are_true_to_scale(tmp_path, paper):
    ((image, text),) = printed(tmp_path, "board", "chessboard:9x6:25", paper=paper)
    found, corners = cv2.findChessboardCorners(image, (9, 6))
    assert found
    assert "chessboard:9x6:25" in text
    assert sorted(np.ptp(corners.reshape(-1, 2), axis=0) / PX_PER_MM) == pytest.approx([125, 200], abs=0.3)
    ticks = np.flatnonzero(np.diff((image[-11 * PX_PER_MM, : 112 * PX_PER_MM] < 200).astype(int)) > 0)
    assert (len(ticks), np.ptp(ticks) / PX_PER_MM) == (101, pytest.approx(100, abs=0.3))


@pytest.mark.parametrize(("across", "down", "square", "marker"), [(8, 8, 25.4, 19.05), (10, 7, 25, 18)])
def test_opencv_finds_every_corner_of_a_charuco_board(tmp_path, across, down, square, marker):
    ((image, _),) = printed(tmp_path, "board", f"charuco:{across}x{down}:{square}:{marker}:4X4_1000")
    dictionary = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_4X4_1000)
    board = cv2.aruco.CharucoBoard((across, down), square, marker, dictionary)
    corners, ids, _, _ = cv2.aruco.CharucoDetector(board).detectBoard(image)
    assert ids.size == (across - 1) * (down - 1)
    first_row = corners.reshape(-1, 2)[np.argsort(ids.ravel())][: across - 1] / PX_PER_MM
    assert np.linalg.norm(first_row[-1] - first_row[0]) == pytest.approx((across - 2) * square, abs=0.3)


@pytest.mark.parametrize(
    ("what", "more", "out", "said"),
    [
        ("towers", "[tags]\nsize_m = 0.2\noffset_m = 0.125", "out.pdf", "Use 0.152 or less"),
        ("towers", "[tags]\noffset_m = 0.05", "out.pdf", "Raise tags.offset_m to 0.0625"),
        ("towers", "", "ring.toml", "End it in .pdf"),
        ("board", "", "out.pdf", "squares of 26 mm or less"),
    ],
)
def test_what_cannot_be_printed_is_refused_with_the_fix(tmp_path, what, more, out, said):
    ring = write_ring(tmp_path, more=more)
    text = ring.read_text()
    result = cli("print", what, ring if what == "towers" else "chessboard:9x6:40", "--out", tmp_path / out)
    assert result.exit_code == 2
    assert said in result.stderr
    assert (list(tmp_path.iterdir()), ring.read_text()) == ([ring], text)
