"""Remake the printed output and the pictures of the manual from its own code.

    python docs/tools/refresh.py                        # every page and example
    python docs/tools/refresh.py docs/goals.md examples/beam.py

What a Python block prints goes into an output block right after it. The figures that it opens go,
in order, to the images in ``pictures/`` that follow it. An example's picture and output go to
``docs/pictures/examples``, where the gallery finds them.
"""

import contextlib
import io
import re
import runpy
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import pandas as pd

ROOT = Path(__file__).resolve().parents[2]
GALLERY = ROOT / "docs" / "pictures" / "examples"
DOTS_PER_INCH = 90
TABLE_OPTIONS = {
    "display.width": 100,
    "display.max_columns": 10,
    "display.max_rows": 12,
    "display.min_rows": 6,
    "display.precision": 4,
}
BLOCK = re.compile(
    r"(?P<block>^```python\n(?P<code>.*?)^```\n)"
    r'(?:\n```text title="Output"\n.*?^```\n)?'
    r"(?P<images>(?:\n!\[[^\]]*\]\(pictures/[\w-]+\.png\)\n)*)",
    re.DOTALL | re.MULTILINE,
)


@contextlib.contextmanager
def recording() -> Iterator[io.StringIO]:
    """Start without figures, and catch what is printed."""
    plt.close("all")
    options = [part for option in TABLE_OPTIONS.items() for part in option]
    with pd.option_context(*options), contextlib.redirect_stdout(io.StringIO()) as printed:
        yield printed


def tidy(printed: io.StringIO) -> str:
    return "\n".join(line.rstrip() for line in printed.getvalue().rstrip().splitlines())


def save_figures(paths: Sequence[Path]) -> None:
    numbers = plt.get_fignums()
    if len(numbers) < len(paths):
        raise ValueError(f"the code before {paths[len(numbers)].name} opens no figure for it")
    for number, path in zip(numbers, paths, strict=False):
        path.parent.mkdir(parents=True, exist_ok=True)
        plt.figure(number).savefig(path, dpi=DOTS_PER_INCH)


def refresh_page(page: Path) -> None:
    """Run a page's blocks in one namespace, as the tests do, and write down what they show."""
    namespace: dict[str, object] = {}

    def run(match: re.Match[str]) -> str:
        with recording() as printed:
            exec(compile(match["code"], page.name, "exec"), namespace)
        save_figures([page.parent / name for name in re.findall(r"\]\((.*)\)", match["images"])])
        output = f'\n```text title="Output"\n{tidy(printed)}\n```\n' if tidy(printed) else ""
        return match["block"] + output + match["images"]

    page.write_text(BLOCK.sub(run, page.read_text(encoding="utf-8")), encoding="utf-8")


def refresh_example(script: Path) -> None:
    with recording() as printed, mock.patch.object(sys, "argv", [str(script)]):
        runpy.run_path(str(script), run_name="__main__")
    GALLERY.mkdir(parents=True, exist_ok=True)
    if plt.get_fignums():
        save_figures([GALLERY / f"{script.stem}.png"])
    if tidy(printed):
        (GALLERY / f"{script.stem}.txt").write_text(tidy(printed) + "\n", encoding="utf-8")


def main(names: Sequence[str]) -> None:
    plt.switch_backend("Agg")
    everything = [*sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("examples/*.py"))]
    for path in [Path(name).resolve() for name in names] or everything:
        print(path.name, flush=True)
        refresh = refresh_page if path.suffix == ".md" else refresh_example
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            refresh(path)


if __name__ == "__main__":
    main(sys.argv[1:])
