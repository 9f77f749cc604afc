"""What all reports share: HTML pages built from blocks, the look of plots, and warnings.

A page is one self-contained file, and all its text is escaped. Plots are made without pyplot, so
no global state changes. matplotlib is imported only to draw one, as that takes longer than
counting a short recording.
"""

import base64
import io
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd

from coughnet.common.errors import listed
from coughnet.common.files import atomic, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
)
# Okabe and Ito's palette, which readers with colour-blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
_PHONE_INCHES = 4.4
_LISTS = {
    "seen_in_training": "The model was trained on these patients, so their metrics are optimistic:",
    "not_left_out": "The starting weights were trained on these patients, so they get no metrics:",
    "one_class_patients": "These patients have only one class, and so no AUC:",
    "skipped": "Left out because they could not be used:",
    "passed_over": "Passed over in the folders:",
    "mended": "These files are faulty, but could be read:",
}


@dataclass(frozen=True)
class Block:
    """One piece of a page; `kind` names its macro in the template."""

    kind: str
    content: Any
    caption: str = ""


@dataclass(frozen=True)
class Link:
    """A table's cell that leads to the heading with this anchor."""

    text: str
    anchor: str


@dataclass
class Chart:
    """A plot of rectangles that the browser draws, so that hundreds are quick and fit any width.

    It is `width` by `height` units, counted from its top left corner. The rectangles are stretched
    SVG, and the labels are ordinary text, which keeps its size.

    Attributes:
        rem: Its height on the page, in lines of text.
        x_ticks: Each label with its position in units; likewise `y_ticks`.
        rows: In place of `y_ticks`, a name for each unit of height. Long ones are wrapped.
        marks: Labels within the plot, each with the x and y of the point that it stands on.
        legend: The meaning of each style of `templates/chart.css` that needs one.
        tips: By column, the text that pointing at it shows.
    """

    title: str
    width: float
    height: float
    rem: float
    x_ticks: list[tuple[float, str]] = field(default_factory=list)
    y_ticks: Sequence[tuple[float, str]] = ()
    rows: Sequence[str] = ()
    marks: list[tuple[float, float, str]] = field(default_factory=list)
    legend: dict[str, str] = field(default_factory=dict)
    tips: dict[int, str] = field(default_factory=dict)
    paths: dict[str, list[str]] = field(default_factory=dict)

    def add(self, style: str, x: float, y: float, width: float, height: float) -> None:
        """Add a rectangle. Styles are drawn in the order in which they are first used."""
        outline = f"M{x:.6g} {y:.5g}h{width:.4g}v{height:.4g}h{-width:.4g}z"
        self.paths.setdefault(style, []).append(outline)

    def scale_to(self, most: float) -> float:
        """Add a vertical scale from 0 to at least `most`, and return the value at its top."""
        ticks = round_ticks(most if most > 1 else 1)
        self.y_ticks = [(self.height * (1 - tick / ticks[-1]), f"{tick:g}") for tick in ticks]
        for y, _ in self.y_ticks[1:-1]:
            self.add("rule", 0, y, self.width, self.height / 110)
        return ticks[-1]

    def block(self, caption: str = "") -> Block:
        return Block("chart", self, caption)


def round_ticks(most: float) -> list[float]:
    """Up to six round numbers in equal steps, from 0 to at least `most`."""
    power = 10.0 ** math.floor(math.log10(most / 5))
    step = next(each * power for each in (1, 2, 5, 10) if 5 * each * power >= most)
    return [at * step for at in range(math.ceil(most / step) + 1)]


def heading(text: str, anchor: str = "") -> Block:
    return Block("heading", text, anchor)


def paragraph(text: str) -> Block:
    return Block("paragraph", text)


def notice(text: str) -> Block:
    """A warning that stands out."""
    return Block("notice", text)


def tiles(metrics: dict[str, Any]) -> Block:
    """Headline metrics, by label."""
    return Block("tiles", {label: cell(value) for label, value in metrics.items()})


def table(
    frame: pd.DataFrame,
    caption: str = "",
    digits: int = 3,
    headings_as_given: bool = False,
    folded: str = "",
) -> Block:
    """With `folded`, the table is hidden under that title until the reader opens it."""
    rows = [
        [value if isinstance(value, Link) else cell(value, digits) for value in row]
        for row in frame.itertuples(index=False)
    ]
    columns = [str(c) if headings_as_given else str(c).replace("_", " ") for c in frame.columns]
    return Block("table", {"columns": columns, "rows": rows, "folded": folded}, caption)


def picture(figure: "Figure", caption: str, save_as: Path) -> Block:
    """A plot embedded in the page, and saved beside it as the PNG file `save_as` and as SVG."""
    from matplotlib import rc_context

    png, svg, narrow = io.BytesIO(), io.BytesIO(), io.BytesIO()
    # With a fixed salt and no date, the same plot gives the same file.
    with warnings.catch_warnings(), rc_context({"svg.hashsalt": "coughnet"}):
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        figure.savefig(png, format="png", dpi=120)
        figure.set_layout_engine(None)  # Laying it out again would take longer than drawing it.
        figure.savefig(svg, format="svg", metadata={"Date": None})
        _fit_to_phone(figure)
        figure.savefig(narrow, format="png", dpi=150)
    for path, content in (save_as, png), (save_as.with_suffix(".svg"), svg):
        with atomic(path) as scratch:
            scratch.write_bytes(content.getvalue())
    encoded = [base64.b64encode(each.getvalue()).decode() for each in (png, narrow)]
    return Block("picture", encoded, caption)


def _fit_to_phone(figure: "Figure") -> None:
    """Make a figure narrow and stack its panels, so that its labels keep their size."""
    panels: list[Any] = [axes for axes in figure.axes if axes.get_subplotspec()]  # No colour bars.
    columns = panels[0].get_gridspec().ncols
    stacked = figure.add_gridspec(len(panels), 1)
    for place, axes in enumerate(panels if columns > 1 else ()):
        axes.set_subplotspec(stacked[place])
        axes.tick_params(labelleft=True)
    height = figure.get_figheight()
    figure.set_size_inches(_PHONE_INCHES, height if columns == 1 else 0.85 * height * columns)
    figure.set_layout_engine("constrained")


def sound(wav: bytes, caption: str) -> Block:
    """A playable clip embedded in the page."""
    return Block("sound", base64.b64encode(wav).decode(), caption)


def cell(value: Any, digits: int = 3) -> str:
    """A value as a reader wants it; a dash where nothing was measured."""
    if value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, float) and digits > 3 and 0 < value < 10**-digits:  # A small p-value.
        return f"{value:.0e}"
    return f"{value:.{digits}f}" if isinstance(value, float) else str(value)


def render(template: str, **values: Any) -> str:
    return _TEMPLATES.get_template(template).render(version=metadata.version("coughnet"), **values)


def write_page(path: Path, title: str, blocks: Sequence[Block]) -> None:
    write_text(path, render("page.html", title=title, blocks=blocks))


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.2), **shared: Any
) -> tuple["Figure", Any]:
    """A figure and its axes, as from `pyplot.subplots`."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, **shared)
    for one in figure.axes:
        one.set_prop_cycle(color=COLOURS)
        one.spines[["top", "right"]].set_visible(False)
        one.grid(alpha=0.25)
        one.set_axisbelow(True)
    return figure, axes


def literal(text: str, most: int = 28) -> str:
    """Users' text as a plot label: shortened, never read as mathematics or hidden by a legend."""
    half = most // 2  # Ids differ at either end, so the middle goes.
    short = text if len(text) <= most else f"{text[: half - 1]}…{text[-half:]}"
    return (" " if short.startswith("_") else "") + short.replace("$", r"\$")


def notices(summary: dict[str, Any]) -> list[Block]:
    return [notice(text) for text in caveats(summary)]


def caveats(summary: dict[str, Any]) -> list[str]:
    """The warnings that belong on top of a run's page, from its summary."""
    found = list(summary.get("warnings") or ())
    found += [listed(text, summary[name]) for name, text in _LISTS.items() if summary.get(name)]
    if summary.get("training_data") == "unknown":
        found.append(
            "Some of the model's training data is unknown. If these patients were among it, their "
            "metrics are optimistic."
        )
    if summary.get("simulated"):
        found.append("The audio is simulated. These metrics say nothing about real patients.")
    if summary.get("complete") is False:
        found.append("Only some folds have run. The same command without --patients runs the rest.")
    if summary.get("fold_by") == "snippet":
        found.append(
            "The test snippets are a random draw, so each patient is also in training. Use these "
            "metrics to choose between models, not to judge a model for a new patient."
        )
    return found
