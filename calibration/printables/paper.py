"""Sheets of paper, and what goes on every one: a ruler that shows whether the printer kept the scale."""

import io
import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from reportlab.lib.units import mm
from reportlab.pdfgen.canvas import Canvas

PAPERS_MM = {"a4": (210.0, 297.0), "letter": (215.9, 279.4)}
# Office printers leave up to 6.4 mm of each edge blank.
MARGIN_MM = 7.0
# From the paper's bottom edge to the top of the ruler and its words.
FOOTER_MM = 20.0
_RULER_MM = 100


@dataclass(frozen=True)
class Printable:
    pdf: bytes
    pages: int
    warnings: tuple[str, ...] = ()


class Document:
    """Pages whose `pen` draws in millimetres from the bottom left."""

    def __init__(self, title: str) -> None:
        self._file = io.BytesIO()
        self.pen = Canvas(self._file, invariant=True)
        self.pen.setTitle(title)
        self.pen.setCreator("ringform")
        self.pen.setViewerPreference("PrintScaling", "None")
        self._pages = 0

    def new_page(self, size_mm: tuple[float, float], caption: str) -> None:
        if self._pages:
            self.pen.showPage()
        self._pages += 1
        self.pen.setPageSize((size_mm[0] * mm, size_mm[1] * mm))
        self.pen.scale(mm, mm)
        self.pen.setLineWidth(0.15)
        left, base = MARGIN_MM + 3, MARGIN_MM + 3
        self.pen.line(left, base, left + _RULER_MM, base)
        for at in range(_RULER_MM + 1):
            self.pen.line(left + at, base, left + at, base + (1.5 if at % 5 else 2.3 if at % 10 else 3.2))
            if at % 10 == 0:
                self.pen.setFont("Helvetica", 2.4)
                self.pen.drawCentredString(left + at, base - 2.7, str(at))
        self.pen.setFont("Helvetica", 2.8)
        advice = f'Print at 100%, never "fit to page". This ruler must measure {_RULER_MM} mm.'
        self.pen.drawString(left + _RULER_MM + 4, base, advice)
        self.pen.drawString(left, base + 5.5, caption)

    def fill(self, black: NDArray[np.bool_], left_mm: float, top_mm: float, cell_mm: float) -> None:
        """As one shape, since separate cells would show hairlines between them."""
        shape = self.pen.beginPath()
        for row, cells in enumerate(black.tolist(), 1):
            column = 0
            for is_black, run in itertools.groupby(cells):
                count = len(list(run))
                if is_black:
                    shape.rect(left_mm + column * cell_mm, top_mm - row * cell_mm, count * cell_mm, cell_mm)
                column += count
        self.pen.drawPath(shape, stroke=0, fill=1, fillMode=1)

    def finish(self, warnings: tuple[str, ...] = ()) -> Printable:
        self.pen.save()
        return Printable(self._file.getvalue(), self._pages, warnings)
