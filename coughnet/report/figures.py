"""The look that all plots share. Figures are made without pyplot, so no global state changes."""

from typing import Any

from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with colour-blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.2), **shared: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, as from `pyplot.subplots`."""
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
    short = text if len(text) <= most else f"{text[: most - 1]}…"
    return (" " if short.startswith("_") else "") + short.replace("$", r"\$")
