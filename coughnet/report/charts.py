"""Charts of rectangles that the browser draws, so that hundreds are quick and fit any width.

The marks are SVG stretched over the plot, and the labels are ordinary text, which keeps its size.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from coughnet.report.page import Block


@dataclass
class Chart:
    """A plot that is `width` by `height` units, counted from its top left corner.

    Attributes:
        rem: Its height on the page, in lines of text.
        x_ticks: Each label with its position in units; likewise `y_ticks`.
        legend: The meaning of each style of `templates/chart.css` that needs one.
        tips: For each column, the text that pointing at it shows.
    """

    title: str
    width: float
    height: float
    rem: float
    x_ticks: Sequence[tuple[float, str]] = ()
    y_ticks: Sequence[tuple[float, str]] = ()
    legend: dict[str, str] = field(default_factory=dict)
    tips: Sequence[str] = ()
    paths: dict[str, list[str]] = field(default_factory=dict)

    def add(self, style: str, x: float, y: float, width: float, height: float) -> None:
        """Add a rectangle. Styles are drawn in the order in which they are first used."""
        outline = f"M{x:.6g} {y:.5g}h{width:.4g}v{height:.4g}h{-width:.4g}z"
        self.paths.setdefault(style, []).append(outline)

    def block(self, caption: str = "") -> Block:
        return Block("chart", self, caption)
