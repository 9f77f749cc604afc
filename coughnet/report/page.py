"""Self-contained HTML pages, built from a few kinds of block. All text is escaped."""

import base64
import io
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from coughnet.common.files import atomic, write_text

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
)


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


def heading(text: str, anchor: str = "") -> Block:
    return Block("heading", text, anchor)


def paragraph(text: str) -> Block:
    return Block("paragraph", text)


def notice(text: str) -> Block:
    """A warning that stands out."""
    return Block("notice", text)


def tiles(figures: dict[str, Any]) -> Block:
    """Headline figures, by label."""
    return Block("tiles", {label: cell(value) for label, value in figures.items()})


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


def picture(figure: Figure, caption: str, save_as: Path | None = None) -> Block:
    """A figure embedded in the page, and saved beside it if `save_as` is given."""
    png = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        figure.savefig(png, format="png", dpi=120)
    if save_as is not None:
        with atomic(save_as) as scratch:
            scratch.write_bytes(png.getvalue())
    return Block("picture", base64.b64encode(png.getvalue()).decode(), caption)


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
    return _TEMPLATES.get_template(template).render(**values)


def write_page(path: Path, title: str, blocks: Sequence[Block]) -> None:
    write_text(path, render("page.html", title=title, blocks=blocks))
