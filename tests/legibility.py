"""Whether a figure can be read, judged from where Matplotlib really draws its text."""

from itertools import combinations
from unittest import mock

from matplotlib.text import Text


def illegible(figure):
    """Return the texts that leave the figure, and the pairs that overlap."""
    figure.draw_without_rendering()  # settles the layout
    boxes, draw = {}, Text.draw

    def record(text, renderer):
        if text.get_visible() and text.get_text().strip():
            boxes[text] = text.get_window_extent(renderer).padded(-1)
        draw(text, renderer)

    with mock.patch.object(Text, "draw", record):
        figure.draw_without_rendering()
    page = figure.bbox
    clipped = [
        t for t, box in boxes.items() if not (page.contains(*box.min) and page.contains(*box.max))
    ]
    # The box of a slanted text is much larger than its letters.
    straight = [text for text in boxes if text.get_rotation() % 90 == 0]
    pairs = [(a, b) for a, b in combinations(straight, 2) if boxes[a].overlaps(boxes[b])]
    return [text.get_text() for text in clipped] + [(a.get_text(), b.get_text()) for a, b in pairs]
