"""What ``Result.explore`` returns: one HTML page that holds its data and its scripts."""

import html
import json
import re
from importlib import resources

from jaxmoo.front.atomic_file import PathLike, replacing

_FRAME_HEIGHT = 860  # pixels in a notebook: the plots, and the first rows of a point's tables


class Explorer:
    """An interactive view of a result. A notebook shows it, and ``save`` writes it to a file."""

    def __init__(self, content: dict[str, object]) -> None:
        try:
            from plotly.offline import get_plotlyjs
        except ImportError as error:
            raise ImportError(
                "Result.explore() needs plotly; install it with pip install 'jaxmoo[explore]'"
            ) from error
        folder = resources.files(__package__)
        parts = {
            "plotly": get_plotlyjs(),
            # Without a "<", no label can end the script. NaN and Infinity are valid JavaScript.
            "content": json.dumps(content, separators=(",", ":")).replace("<", r"\u003c"),
            "parallel": (folder / "parallel.js").read_text(encoding="utf-8"),
            "script": (folder / "page.js").read_text(encoding="utf-8"),
        }
        template = (folder / "page.html").read_text(encoding="utf-8")
        self._page = re.sub(r"\{\{(\w+)\}\}", lambda slot: parts[slot[1]], template)

    def save(self, path: PathLike) -> None:
        """Write one HTML file, which opens in a browser without Python or a network.

        Args:
            path: The file to write, such as ``"front.html"``. An existing one is replaced.
        """
        with replacing(path) as file:
            file.write(self._page.encode("utf-8"))

    def _repr_html_(self) -> str:
        """Put the page in a frame, which keeps it apart from the notebook and from other views."""
        return (
            f'<iframe title="Pareto front" srcdoc="{html.escape(self._page)}" '
            'sandbox="allow-scripts allow-downloads" '
            f'style="width: 100%; height: {_FRAME_HEIGHT}px; border: 0"></iframe>'
        )

    def __repr__(self) -> str:
        return "Explorer: show it in a notebook, or call .save('front.html') and open that file"
