"""What all pictures share: matplotlib on demand, new axes, and users' text drawn as it is."""

import importlib
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from dendropy_cir.common.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.transforms import Transform

BLUE, ORANGE, GREY, FAINT = "#0072b2", "#d55e00", "#666666", "#b4b4b4"
POINTS_PER_INCH = 72
_LONGEST_LABEL = 80


def require_matplotlib() -> None:
    """Raise an error that says how to install matplotlib, if it is missing."""
    try:
        importlib.import_module("matplotlib")
    except ImportError:
        raise InputError(
            'pictures need matplotlib: run `pip install ".[plot]"` in a clone of dendropy-cir, '
            "or simply `pip install matplotlib`"
        ) from None


def check_drawable(given: object, kind: type, source: str) -> None:
    """Refuse to draw without matplotlib, or anything but the ``kind`` that ``source`` returns."""
    require_matplotlib()
    if not isinstance(given, kind):
        raise InputError(
            f"expected the {kind.__name__} that {source} returns, not {type(given).__name__}"
        )


def checked_axes(given: object) -> "Axes":
    """The ``ax`` argument, refused unless it is matplotlib axes."""
    from matplotlib.axes import Axes

    if not isinstance(given, Axes):
        raise InputError(f"ax must be matplotlib Axes, not {type(given).__name__}")
    return given


def new_figure(width: float, height: float, layout: str) -> "Figure":
    """A figure that pyplot can show; or, if its backend cannot start, one that can be saved."""
    from matplotlib import pyplot
    from matplotlib.figure import Figure

    options: dict[str, Any] = {"figsize": (width, height), "layout": layout}
    try:
        return pyplot.figure(**options)
    except ImportError:
        return Figure(**options)


def new_axes(
    width: float, height: float, *, left: float, right: float, bottom: float, top: float
) -> "Axes":
    """Axes of just this size, with these margins, all in inches, so that rows fit their labels."""
    across, up = left + width + right, bottom + height + top
    figure = new_figure(across, up, "none")
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def inches_from_top_left(ax: "Axes") -> "Transform":
    """A transform whose coordinates are inches from the top left corner of the axes."""
    from matplotlib.transforms import ScaledTranslation

    axes_to_page: Any = ax.transAxes  # affine, though not by its declared type
    return ax.figure.dpi_scale_trans + ScaledTranslation(0, 1, axes_to_page)


def hide_spines(ax: "Axes", *sides: str) -> None:
    """Hide the frame of the axes on these sides."""
    for side in sides:
        ax.spines[side].set_visible(False)


def one_line(label: str) -> str:
    """A label without line breaks, and without its middle if it would crowd out the picture."""
    label = " ".join(label.splitlines()).replace("\t", " ")
    half = _LONGEST_LABEL // 2
    return label if len(label) <= _LONGEST_LABEL else f"{label[: half - 1]}…{label[-half:]}"


def literal_style(labels: Iterable[str]) -> dict[str, Any]:
    """Text options that draw labels as they are: no TeX, and fallback fonts for rare letters."""
    from matplotlib import font_manager

    def lacking(path: str, letters: set[str]) -> set[str]:
        font = font_manager.get_font(path)
        return {letter for letter in letters if not font.get_char_index(ord(letter))}

    usual = font_manager.FontProperties()
    families = list(usual.get_family())
    missing = lacking(font_manager.findfont(usual), set("".join(labels)))
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda entry: entry.name):
        if not missing:
            break
        # The Last Resort font has a placeholder for every letter.
        if entry.style == "normal" and "Last" not in entry.name:
            try:
                still_missing = lacking(entry.fname, missing)
            except (OSError, RuntimeError):  # removed since matplotlib listed it
                continue
            if still_missing != missing:
                families.append(entry.name)
                missing = still_missing
    return {"parse_math": False, "usetex": False, "family": families}


def widest(labels: Iterable[str], size: float, style: dict[str, Any]) -> float:
    """The width in points of the widest label."""
    from matplotlib.backends.backend_agg import RendererAgg
    from matplotlib.font_manager import FontProperties, findfont, get_font

    font = FontProperties(family=style["family"], size=size)
    magnified = 4
    renderer: Any = RendererAgg
    measure = renderer(1, 1, magnified * POINTS_PER_INCH).get_text_width_height_descent
    faces = [get_font(findfont(FontProperties(family=[name]))) for name in style["family"]]

    def drawable(letter: str) -> str:
        """The letter, or W if no font has it: measuring it would warn, as drawing will."""
        return letter if any(face.get_char_index(ord(letter)) for face in faces) else "W"

    texts = ("".join(map(drawable, label)) for label in labels)
    width = max(float(measure(text, font, False)[0]) for text in texts) / magnified
    return 1.12 * width  # at low resolutions, letters are widened to whole pixels
