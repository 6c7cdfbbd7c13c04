"""Pictures as the PNG, SVG and PDF files of ``--plot``."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

from dendropy_cir.common.errors import InputError
from dendropy_cir.output.canvas import require_matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each format, with the metadata that leaves the date out of the file.
_FORMATS: dict[str, dict[str, None]] = {
    "png": {},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}
_DOTS_PER_INCH = 150


def check_picture_file(path: str) -> None:
    """Refuse, before any work is done, a picture that could not be drawn."""
    _format_of(path)
    require_matplotlib()


def picture_bytes(axes: "Axes", path: str) -> bytes:
    """Render the figure of ``axes`` in the format that ``path`` ends in, and close it."""
    import matplotlib
    from matplotlib import pyplot

    kind = _format_of(path)
    figure = axes.figure.figure
    content = io.BytesIO()
    try:
        # Without a salt, the identifiers in an SVG file differ from run to run.
        with matplotlib.rc_context({"svg.hashsalt": "dendropy-cir"}):
            figure.savefig(content, format=kind, dpi=_DOTS_PER_INCH, metadata=_FORMATS[kind])
    finally:
        pyplot.close(figure)
    return content.getvalue()


def _format_of(path: str) -> str:
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise InputError(f"cannot draw {path}: the name must end in .png, .svg or .pdf")
    return kind
