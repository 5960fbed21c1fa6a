"""Draw one step of CRM and one of Douglas-Rachford, for the manual's introduction."""

import argparse
import sys
from pathlib import Path

import numpy as np

import crmfast as cf

try:
    from matplotlib.figure import Figure
    from matplotlib.patches import Circle
except ImportError:
    if __name__ != "__main__":
        raise
    sys.exit('this example needs matplotlib: run `pip install ".[plot]"` in a clone of crmfast')

BLUE, GREEN, RED, AMBER, GREY = "#1f4e79", "#2a9d8f", "#d1495b", "#b87a00", "#555555"


def draw() -> Figure:
    circle, axis = cf.Sphere([0, -0.5], 1), cf.Hyperplane([0, 1], 0)
    x = np.array([2.0, 1.0])
    once = circle.reflect(x)
    twice = axis.reflect(once)
    center = cf.circumcenter([x, once, twice])
    midpoint = (x + twice) / 2

    figure = Figure(figsize=(7.7, 5.6), layout="constrained")
    ax = figure.subplots()
    ax.set(xlim=(-1.5, 2.9), ylim=(-1.6, 1.6), aspect="equal")
    ax.set_axis_off()

    def label(text, point, offset, color, align="left"):
        ax.annotate(text, point, offset, textcoords="offset points", color=color, fontsize=13, ha=align, va="center")

    def mark(text, point, offset, color, align="left"):
        ax.plot(*point, "o", color=color, markersize=7)
        label(text, point, offset, color, align)

    ax.add_patch(Circle(circle.center, circle.radius, fill=False, color=BLUE, linewidth=2.5))
    ax.axhline(0, color=GREEN, linewidth=2.5)
    label("$A$", circle.project([-1, -1.5]), (-8, -10), BLUE, "right")
    label("$B$", (2.75, 0), (0, 12), GREEN)

    ax.add_patch(Circle(center, np.linalg.norm(x - center), fill=False, color=RED, linewidth=1))
    ax.plot(*np.transpose([x, once, twice]), "--", color=GREY, linewidth=1)
    ax.plot(*np.transpose([x, twice]), ":", color=AMBER, linewidth=1.3)
    mark("$x$", x, (9, 7), "black")
    mark("$R_A x$", once, (-9, -5), "black", "right")
    mark("$R_B R_A x$", twice, (-9, 5), "black", "right")
    mark("circumcenter", center, (16, -13), RED)
    mark("Douglas–Rachford point", midpoint, (0, 19), AMBER, "center")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("figures"), help="where the PNG file goes")
    folder = parser.parse_args().folder
    try:
        folder.mkdir(parents=True, exist_ok=True)
        draw().savefig(folder / "circumcenter.png", dpi=100)
    except OSError as error:
        parser.error(f"cannot write the figure: {error}")
    sys.stdout.reconfigure(errors="backslashreplace")  # the folder's name may not fit the encoding of a pipe
    print("The figure is in", folder)


if __name__ == "__main__":
    main()
