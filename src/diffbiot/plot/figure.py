"""What all figures share: their making, their colours, and the handling of users' text."""

import io
import textwrap
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import Formatter
from PIL import Image

from diffbiot import checks
from diffbiot.display import in_notebook, number
from diffbiot.errors import InputError
from diffbiot.files import writing

BLUE, GREY, ORANGE, RED = "#1f6fb2", "#7a838c", "#d97a14", "#c23b3b"
DARK_GREY, PALE_ORANGE = "#59636e", "#e8b070"

_DPI = 150

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Options for text that holds a user's words, in which `$` and `_` are only characters."""

Paint = Callable[[np.ndarray], Float[np.ndarray, "pixel 3"]]
"""A map from values to colours."""


class NotebookFigure(Figure):
    """A figure that Jupyter shows even if pyplot was never imported."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return png(self), {"width": round(96 * self.get_figwidth())}

    def show(self, warn: bool = True) -> None:
        """Show it now: in a notebook's output, or else in one of pyplot's windows."""
        if in_notebook():
            from IPython.display import display  # pyright: ignore[reportMissingImports]

            display(self)
            return
        from matplotlib import pyplot

        if self.canvas.manager is None:
            pyplot.figure(FigureClass=lambda **_: self)  # pyright: ignore[reportArgumentType]
        pyplot.show()


class _Layout(ConstrainedLayoutEngine):
    """Beside a square panel, one pass can leave a colour bar's exponents cut off by the border."""

    def execute(self, fig: Figure) -> None:
        bars = [bar for axes in fig.axes for bar in axes.child_axes]
        for _ in range(5):
            super().execute(fig)
            boxes = [bar.get_tightbbox() for bar in bars]
            if all(box is None or box.x1 <= fig.bbox.x1 for box in boxes):
                return


def engineering(value: float | None, digits: int = 4, like: float | None = None) -> str:
    """With an exponent that is a multiple of three, so that 250e6 reads as megapascals.

    The exponent suits `like`, by default the value itself.
    """
    if not value or not np.isfinite(value):
        return number(value)
    size = abs(float(f"{like or value:.{digits}g}"))
    exponent = 0 if 1e-2 <= size < 1e4 else 3 * int(np.log10(size) // 3)
    return f"{value / 10.0**exponent:.{digits}g}" + f"e{exponent}" * bool(exponent)


class SharedExponent(Formatter):
    """Ticks in `engineering` form, all with one exponent."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        largest = np.abs(self.axis.get_view_interval()).max() if self.axis else abs(x)
        return engineering(x * (abs(x) > 1e-9 * largest), 8, like=largest)


def new_figure(width: float, height: float, *, is_placed: bool = False) -> Figure:
    """An empty figure of that size in inches. Unless its panels are placed, it arranges them."""
    layout: Any = "none" if is_placed else _Layout()
    figure = NotebookFigure(figsize=(width, height), dpi=_DPI, layout=layout)
    FigureCanvasAgg(figure)
    return figure


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi="figure", metadata={"Software": None})
    return buffer.getvalue()


class Still:
    """One of our own figures, drawn once. `savefig` would draw it twice for each file."""

    def __init__(self, figure: Figure) -> None:
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        self._image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        self._has_colour_bar = any(axes.child_axes for axes in figure.axes)

    def save(self, path: Path) -> None:
        with writing(path) as temporary:
            self._image.save(temporary, dpi=(_DPI, _DPI))

    @cached_property
    def small_png(self) -> bytes:
        """In 256 colours, which takes a third of the bytes, unless colours stand for values."""
        buffer = io.BytesIO()
        (self._image if self._has_colour_bar else self._image.quantize(256)).save(buffer, "png")
        return buffer.getvalue()


def fitted(text: str, width: int, lines: int = 2) -> str:
    """A user's words, wrapped and cut short so that they leave room for the figure."""
    text = "".join(character if character.isprintable() else " " for character in str(text))
    return textwrap.fill(text, width, max_lines=lines, placeholder=" …")


def note(axes: Axes, text: str) -> None:
    """Say in the middle of a panel why it is empty."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=GREY)


def light_frame(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color=GREY, alpha=0.2, lw=0.6)


def literal_legend(owner: Axes | Figure, entries: Mapping[str, Artist], **options: Any) -> None:
    """A legend of users' names."""
    # The space is there because matplotlib hides a label that starts with an underscore.
    labels = [f" {fitted(name, 24, lines=1)}" for name in entries]
    legend = owner.legend(list(entries.values()), labels, frameon=False, **options)
    for text in legend.get_texts():
        text.set(**LITERAL)


def require(value: object, kind: type, function: str) -> None:
    """Refuse an argument of another type, or one that holds a JAX tracer."""
    attributes = getattr(value, "__dict__", {})
    if not isinstance(value, kind):
        message = f"plot.{function} needs a {kind.__name__}, not a {type(value).__name__}."
        held = [name for name, own in attributes.items() if type(own) is kind]
        raise InputError(message + (f" Give it that object's .{held[0]}." if held else ""))
    checks.untraced(f"plot.{function}", [value, *attributes.values()])


def colour_scale(values: np.ndarray) -> ScalarMappable:
    """A scale over the finite values. A constant gets one colour, whatever its rounding errors."""
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if values.size else (0.0, 1.0)
    size = max(abs(low), abs(high)) or 1.0
    if high - low < 1e-4 * size:
        low, high = low - 0.05 * size, high + 0.05 * size
    return ScalarMappable(Normalize(low, high), colormaps["viridis"].with_extremes(bad="0.8"))


def painter(scale: ScalarMappable, missing: str | None = None) -> Paint:
    """`missing` is the colour of NaN, in place of the scale's own."""
    colours = scale.cmap if missing is None else scale.cmap.with_extremes(bad=missing)
    return lambda values: np.asarray(colours(scale.norm(values)))[:, :3]


def colour_bar(axes: Axes, scale: ScalarMappable, label: str = "") -> None:
    bar = axes.figure.colorbar(
        scale, cax=axes.inset_axes((1.03, 0.15, 0.035, 0.7)), format=SharedExponent()
    )
    bar.set_label(fitted(label, 45), **LITERAL)
    bar.ax.spines[:].set_visible(False)
    bar.ax.tick_params(labelsize=9)
    bar.ax.locator_params(nbins=6)
