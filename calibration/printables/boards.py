"""A chessboard or ChArUco board on one sheet."""

import math

import numpy as np

from calibration.board import Board
from calibration.printables.paper import FOOTER_MM, MARGIN_MM, PAPERS_MM, Document, Printable
from onboard.errors import BadInput

# Lets the common 8-inch board onto A4. A printer may trim its outer squares, but only inner corners count.
_LEAST_MARGIN_MM = 3.0


def print_board(board: Board, paper: str) -> Printable:
    square_mm = board.square_m * 1000
    short, long = PAPERS_MM[paper]
    across, down = board.squares
    layouts = [
        (page, turned, squares)
        for turned, squares in ((False, (across, down)), (True, (down, across)))
        for page in ((short, long), (long, short))
    ]

    def margin_mm(page: tuple[float, float], squares: tuple[int, int]) -> float:
        return min(page[0] - squares[0] * square_mm, page[1] - FOOTER_MM - squares[1] * square_mm) / 2

    page, turned, squares = max(layouts, key=lambda layout: margin_mm(layout[0], layout[2]))
    if margin_mm(page, squares) < _LEAST_MARGIN_MM:
        most_mm = max(
            min((width - 2 * MARGIN_MM) / columns, (height - FOOTER_MM - 2 * MARGIN_MM) / rows)
            for (width, height), _, (columns, rows) in layouts
        )
        raise BadInput(
            f"board {board.spec} measures {across * square_mm:g} by {down * square_mm:g} mm, too large for "
            f"{paper.title()} paper. Use squares of {math.floor(most_mm)} mm or less, or fewer of them."
        )
    warnings = []
    if margin_mm(page, squares) < MARGIN_MM:
        warnings.append(
            f"The board comes within {margin_mm(page, squares):.1f} mm of the paper's edge. Let the printer "
            "trim the outer squares rather than shrink the page, and mount it on something white."
        )

    document = Document(board.spec)
    document.new_page(page, f"--board {board.spec}      Glue it to something flat and stiff.")
    document.pen.translate(page[0] / 2, (page[1] + FOOTER_MM) / 2)
    document.pen.rotate(90 if turned else 0)
    document.pen.translate(-across * square_mm / 2, down * square_mm / 2)
    document.fill(np.indices((down, across)).sum(axis=0) % 2 == 0, 0, 0, square_mm)
    if board.is_charuco:
        charuco = board.charuco()
        dictionary = charuco.getDictionary()
        cells = dictionary.markerSize + 2
        for marker, corners_m in zip(np.ravel(charuco.getIds()), charuco.getObjPoints(), strict=True):
            left_m, top_m, _ = np.reshape(corners_m, (4, 3))[0].tolist()
            black = np.equal(dictionary.generateImageMarker(int(marker), cells), 0)
            document.fill(black, left_m * 1000, -top_m * 1000, board.marker_m * 1000 / cells)
    return document.finish(tuple(warnings))
