"""What all figures and pages share."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from jinja2 import Template
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator

from estimator.files.output import OutputFolder
from estimator.report import unwrapped
from estimator.support.arrays import Floats

COLOURS = [
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#7a5195",
    "#8c6d31",
    "#333333",
    "#a6c13c",
    "#999999",
]
_MARKERS = "o^sxDv+"
_DPI = 110
_MOST_POINTS = 2400
_MOST_LEGEND_ROWS, _MOST_DENSE_ROWS = 16, 22
_STYLE: Any = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.grid": True,
    "grid.color": "#e6e6e6",
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "lines.linewidth": 1.2,
    "axes.formatter.useoffset": False,
    "text.usetex": False,
    "figure.constrained_layout.use": False,
}


class Plate(NamedTuple):
    """A finished figure with its text."""

    name: str  # the stem of its file name
    title: str
    caption: str
    png: bytes
    figure: Figure


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Let a notebook show the figure. It shows an ordinary Figure only after pyplot has been used."""
        return _png(self)


@contextmanager
def house_style() -> Iterator[None]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def dots(index: int) -> dict[str, Any]:
    """The style of one of many series of points. The marker changes each time the colours repeat."""
    return {"color": colour(index), "marker": _MARKERS[index // len(COLOURS) % len(_MARKERS)], "linestyle": "none"}


def plain(text: str, longest: int = 26) -> str:
    """Shorten and escape a user's text, which matplotlib might typeset as mathematics or hide from a legend."""
    text = text if len(text) <= longest else text[: longest - 1] + "…"
    return (" " * text.startswith("_") + text).replace("$", r"\$")


def panels(
    rows: int = 1, columns: int = 1, height: float = 3.4, legend: bool = True, **options: Any
) -> tuple[Figure, list[Axes]]:
    """A grid of axes, with room for a legend on the right. Margins are fixed, because a layout engine draws twice."""
    figure = _Figure((10.0, height), dpi=_DPI)
    margins = {"left": 0.095, "right": 0.8 if legend else 0.98, "bottom": 0.52 / height, "top": 1.0 - 0.32 / height}
    spacing = {"wspace": 0.3, "hspace": options.pop("hspace", 0.3)}
    figure.subplots_adjust(**margins, **spacing)
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def legend(axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    style: dict[str, Any] = {"labelspacing": 0.35}
    if len(handles) > _MOST_LEGEND_ROWS:
        style = {
            "ncols": 2,
            "fontsize": 7,
            "labelspacing": 0.3,
            "handlelength": 1,
            "handletextpad": 0.3,
            "columnspacing": 0.4,
        }
        labels = [each if len(each) <= 15 else each[:14].rstrip("\\") + "…" for each in labels]
        if (more := len(handles) - 2 * _MOST_DENSE_ROWS) > 0:
            handles, labels = (
                [*handles[: -more - 1], Line2D([], [], alpha=0)],
                [*labels[: -more - 1], f"and {more + 1} more"],
            )
    if handles:
        axes.legend(handles, labels, loc="upper left", bbox_to_anchor=(1.0, 1.03), **style)


def plain_log_ticks(axis: Axis) -> None:
    """Label a log axis with plain numbers, after its limits are set. Powers and minor ticks are slow to draw."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1.0,) if high > 200.0 * low else (1.0, 2.0, 5.0), numticks=8))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def captioned(figure: Figure, name: str, text: Markup) -> Plate:
    """`text` comes from a template. It is the title in an <h3> element, followed by the caption."""
    title, _, caption = text.partition("</h3>")
    return Plate(name, Markup(title).striptags(), caption, _png(figure), figure)


def picture(path: Path) -> Figure:
    """A stored figure, pixel for pixel."""
    image = imread(path)
    figure = _Figure((image.shape[1] / _DPI, image.shape[0] / _DPI), dpi=_DPI)
    figure.add_axes((0, 0, 1, 1), frameon=False, xticks=[], yticks=[]).imshow(image)
    return figure


def _png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return stream.getvalue()


def vector_file(figure: Figure, figure_format: str) -> bytes:
    """SVG or PDF. It has no date and no random names, so that the same figure always gives the same file."""
    stream = io.BytesIO()
    undated = {"Date" if figure_format == "svg" else "CreationDate": None}
    with house_style(), mpl.rc_context({"svg.hashsalt": "igps-sim", "pdf.fonttype": 42}):
        figure.savefig(stream, format=figure_format, metadata=undated)
    return stream.getvalue()


def thinned(epochs: int) -> slice:
    """Select as many epochs as a figure can resolve."""
    return slice(None, None, max(1, epochs // _MOST_POINTS))


def in_bins(values: Floats, reduce: np.ufunc, bins: int = 600) -> Floats:
    """Divide the values into about `bins` groups, and return the mean (for np.add) or the extreme of each."""
    starts = np.arange(0, len(values), max(1, len(values) // bins))
    reduced = reduce.reduceat(values, starts)
    return reduced / np.diff(starts, append=len(values)) if reduce is np.add else reduced


def write_page(
    output: OutputFolder, template: Template, plates: Sequence[Plate], figure_format: str = "png", **values: Any
) -> None:
    """Write report.html and the figures.

    The page embeds each figure as PNG, and a saved result shows the PNG file. Another format is written beside it.
    """
    for each in plates:
        output.write(f"figures/{each.name}.png", each.png)
        if figure_format != "png":
            output.write(f"figures/{each.name}.{figure_format}", vector_file(each.figure, figure_format))
    output.write("report.html", unwrapped(template.render(plates=plates, **values)))
