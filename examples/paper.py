"""Redraw the experiments of Dizon, Hogan and Lindstrom (arXiv:1910.04384), and print what they measure.

docs/paper.md says which sets and starts are the paper's, and which are chosen here.
"""

from __future__ import annotations

import argparse
import itertools
import math
import sys
from pathlib import Path

import numpy as np

import crmfast as cf
from crmfast import plot

try:
    import matplotlib.pyplot as plt
    from PIL import Image  # comes with Matplotlib
except ImportError:
    if __name__ != "__main__":
        raise
    sys.exit('this example needs matplotlib: run `pip install ".[plot]"` in a clone of crmfast')

AXIS = cf.Hyperplane([0, 1], 0)
METHODS = {"DR": cf.DR(), "L_T": cf.LT(), "CRM": cf.CRM()}
PROJECTED = {"DR": cf.DR(), "L_T∘P_B": cf.LT(project_first=True), "CRM∘P_B": cf.CRM(project_first=True)}
LOOKS = {  # the markers are hollow and of different sizes, so that curves that coincide all show
    "DR": {"color": "#e09f1f", "marker": "o", "markersize": 4.5, "linestyle": "-"},
    "L_T": {"color": "#3d8fd1", "marker": "s", "markersize": 6.5, "linestyle": "--"},
    "CRM": {"color": "#d1495b", "marker": "x", "markersize": 4, "linestyle": ":"},
    "Newton": {"color": "#555555", "marker": "D", "markersize": 6, "linestyle": "-."},
    "multiplicity": {"color": "#2a9d8f", "marker": "^", "markersize": 6, "linestyle": "--"},
}
LOOKS["subgradient projections"] = LOOKS["Newton"]
CURVES = {  # f, its derivative, a start and the root
    "sin t": (math.sin, math.cos, 1.0, 0.0),
    "t / √|t|": (lambda t: math.copysign(abs(t) ** 0.5, t), lambda t: 0.5 / max(abs(t), 1e-300) ** 0.5, 6.25, 0.0),
    "t² − 1": (lambda t: t * t - 1, lambda t: 2 * t, 3.0, 1.0),
    "t²": (lambda t: t * t, lambda t: 2 * t, 3.0, 0.0),
    "t³": (lambda t: t**3, lambda t: 3 * t * t, 3.0, 0.0),
    "max(−t, −1)": (lambda t: max(-t, -1), lambda t: -1.0 if t < 1 else 0.0, 3.0, 0.0),
}


def panels(rows, columns, height=3.2):
    return plt.subplots(rows, columns, figsize=(10, rows * height), layout="constrained", squeeze=False)[1].ravel()


def look(name, **changes):
    return {"label": name, "linewidth": 1.1, "markerfacecolor": "none", **LOOKS[name.removesuffix("∘P_B")], **changes}


def steps_below(errors, level):
    return int(np.argmax(errors < level)) if (errors < level).any() else None


def report(title, errors):
    counts = (f"{name} {steps_below(run, 1e-6)}/{steps_below(run, 1e-12)}" for name, run in errors.items())
    print(f"{title}, steps to 1e-6/1e-12: {', '.join(counts)}")


def race(title, errors, ax, steps=None):
    """Plot each method's errors until they reach rounding. Those below 1e-16 are drawn at that height."""
    for i, (name, run) in enumerate(errors.items()):
        shown = np.maximum(run[: (steps_below(run, 1e-15) or len(run)) + 1][: steps and steps + 1], 1e-16)
        plot.convergence(shown, ax=ax, **look(name, markevery=(i, 4) if len(shown) > 25 else 1))
    ax.set(title=title, ylabel="distance to the solution", ylim=(2e-17, 100))
    ax.legend()


def distances(sets, start, solutions, methods, steps):
    """For each method, the distance of each iterate from the nearest of the solutions."""
    runs = {name: cf.iterate(sets, start, steps, method=method) for name, method in methods.items()}
    return {name: np.linalg.norm(run[:, None] - solutions, axis=2).min(axis=1) for name, run in runs.items()}


def root_errors(f, df, start, root, steps, **options):
    run = cf.find_root(f, start, df=df, atol=0, rtol=0, max_iter=steps, history=True, **options)
    return np.array([np.linalg.norm(x - root) for x in run.history.iterates])


def graph(name):
    f, df, _, _ = CURVES[name]
    return [cf.Graph(f, df=df, domain=(-10, 10)), AXIS]


def walk(title, sets, start, steps, limits, ax):
    """Number CRM's iterates. Thin lines join each to its projection on A, and that to the next iterate."""
    run = cf.iterate(sets, start, steps)
    plot.trajectory([start], sets, limits=limits, ax=ax).set_title(title)
    for x, following in itertools.pairwise(run):
        ax.plot(*np.c_[x, sets[0].project(x), following], color="#d1495b", alpha=0.5, linewidth=0.7)
    ax.plot(*run.T, "o", color="#d1495b", markersize=4)
    for n, x in enumerate(run):
        height = 7 if x[0] < 0 or n == 0 else -14
        ax.annotate(f"$x_{{{n}}}$", x, xytext=(0, height), textcoords="offset points", ha="center", fontsize=11)


def operator():
    """Figure 1, and the example of three colinear points in Section 2."""
    triangle, colinear = panels(1, 2, 3.8)
    corners = np.array([[-1, 1], [0, 0], [1, 0]])
    center = cf.circumcenter(corners)
    triangle.fill(*corners.T, facecolor="none", edgecolor="black")
    triangle.add_patch(plt.Circle(center, math.dist(center, corners[0]), fill=False, color="#d1495b", alpha=0.35))
    for middle in (corners + np.roll(corners, 1, axis=0)) / 2:
        triangle.plot(*np.c_[middle, center], "--", color="#3d8fd1", linewidth=1)
    triangle.plot(*center, "o", color="#d1495b")
    triangle.set(title="the circumcenter of a triangle", aspect="equal")
    sets = [cf.Ball([0, 0], 1), cf.Hyperplane([0, 1], 0.75)]
    plot.trajectory([0, 2], sets, steps=5, reflections=False, limits=(-2, 2, -1.2, 2.2), ax=colinear)
    colinear.set_title("colinear reflections: C_T takes DR's steps")
    print("ball and y = 3/4 from (0, 2), heights:", *cf.iterate(sets, [0, 2], 6)[:, 1])


def iterates():
    """Figures 2 and 3: CRM's iterates on a circle and a line, and on the graph of t / √|t|."""
    circle, steep = panels(2, 1, 3.6)
    walk("a circle and a line", [cf.Sphere([0, -0.85], 1), AXIS], [-0.1, 0.6], 3, (-4, 3.8, -2, 1), circle)
    walk("t / √|t|", graph("t / √|t|"), [6, 3], 12, (-9, 9, -3.1, 3.9), steep)
    errors = np.hypot(*cf.iterate(graph("t / √|t|"), [6, 3], 20).T)
    print("t / √|t| from (6, 3), step of CRM that reaches the root:", steps_below(errors, 1e-12))


def cases():
    """Figure 4: a step of CRM and a step of Newton's method from t = 1, in each case of the rate theorem."""
    functions = {
        "concave, finite slope": (lambda t: (2 * t + 0.25) ** 0.5 - 0.5, lambda t: (2 * t + 0.25) ** -0.5),
        "concave, infinite slope": CURVES["t / √|t|"][:2],
        "convex, slope not 0": (lambda t: t * (t + 1) / 2, lambda t: t + 0.5),
        "convex, slope 0": CURVES["t²"][:2],
    }
    for ax, (name, (f, df)) in zip(panels(2, 2, 2.5), functions.items(), strict=True):
        sets, x = [cf.Graph(f, df=df, domain=(0, 2)), AXIS], [1, 0]
        plot.trajectory([x], sets, limits=(-1.2, 1.5, -0.1, 1.15), ax=ax).set_title(name)
        ax.plot(*np.c_[x, sets[0].project(x), cf.iterate(sets, x, 1)[1]], **look("CRM", linestyle="-", marker="o"))
        ax.plot([1, 1, 1 - f(1) / df(1)], [0, f(1), 0], **look("Newton"))
        ax.legend(handles=ax.lines[-2:], loc="upper left")


def hemisphere(x):
    """The function whose graph is the upper half of the unit sphere about (0, …, 0, −1/2)."""
    return np.sqrt(1 - np.dot(x, x)) - 0.5


def hemisphere_gradient(x):
    return -x / np.sqrt(1 - np.dot(x, x))


def sphere_race(title, sets, start, rival, method):
    """A sphere and a hyperplane, from a start in the hyperplane. Every method stays in one plane through the axis."""
    solution = math.sqrt(0.75) * start / np.linalg.norm(start)
    errors = distances(sets, start, [solution], METHODS, 50)
    errors[rival] = root_errors(hemisphere, hemisphere_gradient, start[:-1], solution[:-1], 20, method=method)
    report(title, errors)
    whole, first = panels(1, 2, 3.4)
    race(title, errors, whole)
    race("the first steps", errors, first, steps=8)


def circle_and_line():
    """Figure 5."""
    sphere_race("circle and line", [cf.Sphere([0, -0.5], 1), AXIS], np.array([0.9999, 0]), "Newton", "newton")


def sphere_and_hyperplane():
    """Figure 6, of Example 1. A step of CRM first brings the start into the domain of `hemisphere`."""
    sets = [cf.Sphere([0] * 9 + [-0.5], 1), cf.Hyperplane([0] * 9 + [1], 0)]
    start = cf.iterate(sets, np.r_[np.arange(1, 10) / 7, 0], 1)[1]
    sphere_race("sphere and hyperplane in R¹⁰", sets, start, "subgradient projections", "subgradient")


def near_tangent(distance, method, seeds=100):
    """Mean steps to a residual of 1e-12, from a point of a line in R¹⁰ this far from a unit sphere's center."""
    steps = []
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        (along, across), center = np.linalg.qr(rng.normal(size=(10, 2)))[0].T, rng.normal(size=10)
        foot = center + distance * across
        sets, start = [cf.Sphere(center, 1), cf.Subspace([along], foot)], foot + rng.uniform(0.5, 3) * along
        steps.append(cf.solve(sets, start, method=method, atol=1e-12, rtol=0).iterations)
    return np.mean(steps)


def sphere_and_line():
    """Figure 7, of Example 2, for a line that cuts the sphere at a wide angle and for one that nearly touches it."""
    along, across, off = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 3)))[0].T
    for row, distance in zip(panels(2, 3, 3.1).reshape(2, 3), (0.7, 0.9995), strict=True):
        foot = distance * across
        sets, inside = [cf.Sphere([0] * 10, 1), cf.Subspace([along], foot)], foot + 2 * along
        solutions = foot + np.outer([-1, 1], math.sqrt(1 - distance**2) * along)
        runs = {
            "x₀ ∉ B": (inside + off / 2, METHODS),
            "x₀ ∈ B": (inside, METHODS),
            "xₙ kept in B": (inside, PROJECTED),
        }
        for ax, (name, (start, methods)) in zip(row, runs.items(), strict=True):
            title, errors = f"line at {distance}, {name}", distances(sets, start, solutions, methods, 100)
            report(title, errors)
            race(title, errors, ax, steps=40)
    for name in ("CRM", "CRM∘P_B"):
        means = [near_tangent(distance, (METHODS | PROJECTED)[name]) for distance in (0.9, 0.99, 0.999)]
        print(f"100 lines at 0.9, 0.99, 0.999 from the center, mean steps of {name}:", *np.round(means, 1))


def boundary_value():
    """Figure 8, of Example 3: y'' = sign y. In the product space, `iterate` returns the projections on the diagonal."""
    curves, early, late = panels(1, 3, 3.6)
    problem, h = cf.problems.boundary_value(cf.problems.Jump(), (-1, 1), (-1, 1), 20, form="product"), 2 / 21
    t = problem.t
    exact = np.sign(t) * (t * t / 2 - h * h / 8) + (0.5 + h * h / 8) * t  # two parabolas solve the discrete equations

    newton, jacobian = problem.start(0.5), 2 * np.eye(20) - np.eye(20, k=1) - np.eye(20, k=-1)
    for _ in range(50):
        newton = newton - np.linalg.solve(jacobian, problem.defects(newton))
    print(
        f"boundary value problem, Newton's method: {math.dist(newton, exact):.2f} from the solution,",
        f"with a largest defect of {abs(problem.defects(newton)).max():.3f}",
    )
    curves.plot(t, exact, color="black", label="discrete solution")
    curves.plot(t, newton, **look("Newton", label="Newton's false solution", marker=""))

    swing = 4000  # more steps than lie between two peaks of DR's distance
    for name, method in PROJECTED.items():
        run = cf.iterate(problem.sets, problem.start(0.5), 300_000, method=method)
        errors, thousands = np.linalg.norm(run - exact, axis=1), np.arange(len(run)) / 1000
        peaks = errors[1:].reshape(-1, swing).argmax(axis=1) + np.arange(1, len(run), swing)
        print(
            f"   {name}: {errors[2000]:.2f} at step 2,000, and at most {errors[-swing:].max():.1e} near step 300,000;",
            f"steps to stay within 1e-6: {steps_below(np.maximum.accumulate(errors[::-1])[::-1], 1e-6)}",
        )
        curves.plot(t, run[2000], **look(name))
        style = look(name, marker="", linestyle="-")
        early.semilogy(thousands[:20_001], errors[:20_001], **style)
        if name == "DR":
            late.semilogy(thousands[::10], errors[::10], **style | {"alpha": 0.3, "linewidth": 0.5})
            style["label"] = "DR's peaks"
        late.semilogy(thousands[peaks], errors[peaks], **style)
    curves.set(title="after 2,000 steps", xlabel="t", ylabel="y")
    for ax, title in ((early, "the first 20,000 steps"), (late, "300,000 steps")):
        ax.set(title=title, xlabel="thousands of steps", ylabel="distance to the discrete solution")
    for ax in (curves, early, late):
        ax.legend()


def graphs():
    """Examples of plane curves from Section 5: CRM and Douglas-Rachford between the graph of f and the axis."""
    shown = {"t² − 1": (-1, 4, -2, 3), "t²": (-1.5, 3.5, -2, 3), "max(−t, −1)": (-3, 6, -3, 6)}
    for ax, (name, limits) in zip(panels(1, 3, 3.4), shown.items(), strict=True):
        start = [CURVES[name][2], 0]
        plot.trajectory([start], graph(name), limits=limits, ax=ax).set_title(name)
        for method in ("DR", "CRM"):
            run = cf.iterate(graph(name), start, 60, method=METHODS[method])
            ax.plot(*run.T, **look(method, markersize=7, linewidth=1.4))
            print(f"{name}, {method} after 60 steps:", run[-1].round(3) + 0)
        ax.legend(handles=ax.lines[-2:])


def rates():
    """Each case of the rate theorem, beside Newton's method."""
    for ax, (name, (f, df, start, root)) in zip(panels(2, 3, 2.9), CURVES.items(), strict=True):
        errors = distances(graph(name), [start, 0], [[root, 0]], {"DR": "dr", "CRM": "crm"}, 40)
        errors["Newton"] = root_errors(f, df, start, root, 40, method="newton")
        if name in ("t²", "t³"):
            errors["multiplicity"] = root_errors(f, df, start, root, 40, multiplicity="auto")
        report(name, errors)
        race(name, errors, ax)
        print("   CRM's rate:", cf.convergence_rate(errors["CRM"][:16]))


def trajectory():
    """CRM leaps to the solution that Douglas-Rachford spirals into."""
    sets, start = [cf.EllipsoidSurface([0, 0], [2, 1]), cf.Hyperplane([-0.12, 1], 0.7)], [0.3, 1.5]
    (ax,) = panels(1, 1, 5.2)
    crm, dr = (cf.iterate(sets, start, steps, method=method) for method, steps in (("crm", 4), ("dr", 90)))
    plot.trajectory({"CRM, with its reflections and circumcircles": crm}, sets, limits=(-2.8, 3.9, -1.1, 2.45), ax=ax)
    ax.plot(*dr.T, ".-", color="#e09f1f", linewidth=1.2, label="Douglas–Rachford")
    ax.annotate("start", start, xytext=(-8, 6), textcoords="offset points", ha="right", fontsize=11)
    ax.legend(*(found[2:] for found in ax.get_legend_handles_labels()), loc="upper left", frameon=False, fontsize=11)
    ax.set_axis_off()


def basins():
    """Which solution each start leads to, for an ellipse and a line."""
    sets = [cf.EllipsoidSurface([0, 0], [1, 2]), cf.Hyperplane([2, -1], 0)]
    starts = np.stack(np.meshgrid(np.linspace(-4, 4, 300), np.linspace(-4, 4, 300)), axis=-1).reshape(-1, 2)
    for ax, name in zip(panels(1, 3, 3.5), ("DR", "CRM", "Auto"), strict=True):
        batch = cf.solve_batch(sets, starts, method=name.lower(), max_iter=500)
        median = np.median(batch.iterations[batch.converged])
        print(
            f"ellipse and line, {name}: {(~batch.converged).sum()} fail; the rest take a median of {median:.0f} steps"
        )
        plot.basins(batch, starts, sets, ax=ax).set_title(name)


FIGURES = (
    *(operator, iterates, cases, circle_and_line, sphere_and_hyperplane, sphere_and_line, boundary_value),
    *(graphs, rates, trajectory, basins),  # these are not in the paper
)


def save(path):
    """Write the figure with 256 colours, which keeps the file small."""
    canvas = plt.gcf().canvas
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    picture.quantize(method=Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
    plt.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("figures"), help="where the PNG files go")
    folder = parser.parse_args().folder
    sys.stdout.reconfigure(errors="backslashreplace")  # a pipe on Windows has no √
    plt.switch_backend("Agg")
    plt.rcParams.update({"figure.dpi": 100, "font.size": 9, "legend.fontsize": 8})
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for draw in FIGURES:
            draw()
            save(folder / f"{draw.__name__}.png")
    except OSError as error:
        parser.error(f"cannot write: {error}")
    print("The figures are in", folder)


if __name__ == "__main__":
    main()
