"""What the tests of pictures share. Importing this skips them if matplotlib is absent."""

import itertools

import pytest

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")
pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def assert_legible(figure):
    """Draw the figure: each text must lie on the page, and clear of all the others."""
    figure.canvas.draw()  # settles the layout
    renderer, shown = figure.canvas.get_renderer(), []
    # Axes keep labels for ticks that are out of range, so ask the renderer what it draws.
    renderer.draw_text = lambda *_, mtext=None, **__: shown.append(mtext)
    try:
        figure.draw(renderer)
    finally:
        del renderer.draw_text
    legends = [*figure.legends, *(ax.get_legend() for ax in figure.axes if ax.get_legend())]
    texts = {*filter(None, shown), *(text for legend in legends for text in legend.get_texts())}
    # The renderer is not told whose the lines of a text are, if it has several.
    texts |= {text for text in figure.findobj(matplotlib.text.Text) if "\n" in text.get_text()}
    placed = [(text.get_text(), text.get_window_extent(renderer).padded(-0.75)) for text in texts]
    assert len(placed) > 5
    for text, box in placed:
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max), text
    for (first, one), (second, other) in itertools.combinations(placed, 2):
        assert not one.overlaps(other), (first, second)
