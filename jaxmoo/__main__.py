"""``python -m jaxmoo`` solves the four-bar truss, prints a table and saves a plot."""

import argparse

import jaxmoo as jm

_ROW_STEP = 11  # shows 10 of the front's 100 points, with both ends
_DOTS_PER_INCH = 120


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m jaxmoo", description=__doc__)
    parser.add_argument("plot", nargs="?", default="truss.png", help="where to save the plot")
    path = parser.parse_args().plot

    result = jm.solve(jm.problems.four_bar_truss())
    table = result.to_pandas().iloc[::_ROW_STEP]
    print(result)
    print()
    print(table.to_string(float_format="{:.5g}".format))

    try:
        figure = result.plot().figure
        figure.savefig(path, dpi=_DOTS_PER_INCH)  # type: ignore[union-attr]
    except (OSError, ValueError) as error:
        parser.error(f"cannot save the plot to {path}: {error}")
    print(f"\nSaved the front to {path}")


if __name__ == "__main__":
    main()
