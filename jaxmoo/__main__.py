"""``python -m jaxmoo`` solves the four-bar truss, prints a table and saves a plot."""

import argparse

import jaxmoo as jm


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m jaxmoo", description=__doc__)
    parser.add_argument("plot", nargs="?", default="truss.png", help="where to save the plot")
    path = parser.parse_args().plot
    result = jm.solve(jm.problems.four_bar_truss())
    print(result, result.to_pandas().iloc[::11].to_string(float_format="{:.5g}".format), sep="\n\n")
    try:
        result.plot().figure.savefig(path, dpi=120)  # type: ignore[union-attr]
    except (OSError, ValueError) as error:
        parser.error(f"cannot save the plot to {path}: {error}")
    print(f"\nSaved the front to {path}")


if __name__ == "__main__":
    main()
