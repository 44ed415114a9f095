"""The look of every figure, and its way into the page."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib.style
import xarray
from matplotlib.figure import Figure

INK, ACCENT, MUTED, BLANK = "#23303b", "#1f6f8b", "#8a96a0", "#eef1f3"
ALARM = "#d1382c"
FULL_WIDTH, HALF_WIDTH = 10.0, 5.0  # inches
LONGEST_LABEL = 48
_STYLE = {
    "text.parse_math": False,  # the user's names are text, dollar signs and all
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.linewidth": 0.6,
    "axes.edgecolor": MUTED,
    "axes.formatter.limits": (-4, 8),  # eastings and northings in full
    "axes.formatter.useoffset": False,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 150,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
    **dict.fromkeys(("xtick.color", "ytick.color"), MUTED),
}


@contextmanager
def style() -> Iterator[None]:
    """Draw within this. It sets aside the user's own matplotlib settings, which could turn on TeX."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():  # type: ignore[list-item]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def printable(text: str) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= LONGEST_LABEL else text[: LONGEST_LABEL - 1] + "…"


def label(variable: xarray.DataArray) -> str:
    units = str(variable.attrs.get("units", "")).replace("degrees_east", "°E").replace("degrees_north", "°N")
    return printable(f"{variable.name} ({units})" if units else str(variable.name))


def data_url(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="webp", bbox_inches="tight", pil_kwargs={"quality": 92, "method": 2})
    return "data:image/webp;base64," + base64.b64encode(image.getvalue()).decode()
