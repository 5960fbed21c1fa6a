"""Redraw the experiments of Dizon, Hogan and Lindstrom (arXiv:1910.04384), and print what they measure."""

from __future__ import annotations

import argparse
import math
import sys
from pathlib import Path

import numpy as np

import crmfast as cf
from crmfast import plot

try:
    import matplotlib.pyplot as plt
except ImportError:
    if __name__ != "__main__":
        raise
    sys.exit('this example needs matplotlib: run `pip install ".[plot]"` in a clone of crmfast')

AXIS = cf.Hyperplane([0, 1], 0)
METHODS = {"CRM": cf.CRM(), "L_T": cf.LT(), "DR": cf.DR(), "alternating": cf.MAP()}
PROJECTED = {"CRM∘P_B": cf.CRM(project_first=True), "L_T∘P_B": cf.LT(project_first=True)}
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


def steps_below(errors, level):
    return int(np.argmax(errors < level)) if (errors < level).any() else None


def race(title, errors, ax):
    """Plot each method's errors until they reach rounding, and print its steps to 1e-6 and 1e-12."""
    counts = (f"{name} {steps_below(run, 1e-6)}/{steps_below(run, 1e-12)}" for name, run in errors.items())
    print(f"{title}, steps to 1e-6/1e-12: {', '.join(counts)}")
    ends = {name: (steps_below(run, 1e-15) or len(run)) + 1 for name, run in errors.items()}
    plot.convergence({name: run[: ends[name]] for name, run in errors.items()}, ax=ax).set(
        title=title, ylim=(1e-16, 30)
    )


def distances(sets, start, solution, methods, steps):
    runs = {name: cf.iterate(sets, start, steps, method=method) for name, method in methods.items()}
    return {name: np.linalg.norm(run - solution, axis=1) for name, run in runs.items()}


def root_errors(f, df, start, root, steps, **options):
    run = cf.find_root(f, start, df=df, atol=0, rtol=0, max_iter=steps, history=True, **options)
    return np.abs(run.history.iterates.ravel() - root)


def graph(name):
    f, df, _, _ = CURVES[name]
    return [cf.Graph(f, df=df, domain=(-10, 10)), AXIS]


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


def operator():
    """A proper step, a Douglas-Rachford step, and the colinear case."""
    proper, averaged, colinear = panels(1, 3, 3.6)
    sets, limits = [cf.Sphere([0, -0.5], 1), AXIS], (-1.2, 2.8, -1.8, 2.2)
    plot.trajectory([1.3, 1.0], sets, steps=1, limits=limits, ax=proper).set_title("CRM: the circumcenter")
    plot.trajectory([1.3, 1.0], sets, steps=1, method="dr", limits=limits, ax=averaged).set_title("DR: the midpoint")
    sets = [cf.Ball([0, 0], 1), cf.Hyperplane([0, 1], 0.75)]
    plot.trajectory([0, 2], sets, steps=5, limits=limits, ax=colinear).set_title("colinear: C_T is DR")
    print("ball and y = 3/4 from (0, 2), heights:", *cf.iterate(sets, [0, 2], 6)[:, 1])


def graphs():
    """CRM and Douglas-Rachford between the graph of f and the axis."""
    shown = {
        "t² − 1": (-1, 4, -2, 3),
        "t²": (-1.5, 3.5, -2, 3),
        "t / √|t|": (-7, 7, -7, 7),
        "max(−t, −1)": (-3, 5, -3, 5),
    }
    for ax, (name, limits) in zip(panels(1, 4, 2.9), shown.items(), strict=True):
        runs = {
            method: cf.iterate(graph(name), [CURVES[name][2], 0], 60, method=METHODS[method])
            for method in ("CRM", "DR")
        }
        plot.trajectory(runs, graph(name), reflections=False, circles=False, limits=limits, ax=ax).set_title(name)
        ax.legend(*(found[2:] for found in ax.get_legend_handles_labels()))
        print(
            f"{name}, after 60 steps:", ", ".join(f"{label} at {run[-1].round(3) + 0}" for label, run in runs.items())
        )


def rates():
    """Each row of the rate theorem, beside Newton's method."""
    for ax, (name, (f, df, start, root)) in zip(panels(2, 3, 2.9), CURVES.items(), strict=True):
        errors = distances(graph(name), [start, 0], [root, 0], {"CRM": "crm", "DR": "dr"}, 40)
        errors["Newton"] = root_errors(f, df, start, root, 40, method="newton")
        if name in ("t²", "t³"):
            errors["CRM, multiplicity"] = root_errors(f, df, start, root, 40, multiplicity="auto")
        race(name, errors, ax)
        print("   CRM's rate:", cf.convergence_rate(errors["CRM"][:16]))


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


def spheres():
    """A circle and a line; a sphere and a line in R¹⁰; and what rounding does near tangency."""
    circle, sphere, tangent = panels(1, 3, 3.6)
    root = math.sqrt(3) / 2
    errors = distances([cf.Sphere([0, -0.5], 1), AXIS], [0.9999, 0], [root, 0], METHODS, 50)
    arc = (lambda t: math.sqrt(1 - t * t) - 0.5), (lambda t: -t / math.sqrt(1 - t * t))
    race("circle and line", {**errors, "Newton": root_errors(*arc, 0.9999, root, 20, method="newton")}, circle)

    line = cf.Subspace([[1, 2, 0, -1, 1, 0, 3, -2, 1, 1]], [0.25, 0, 0.125, 0, -0.25, 0.25, 0, 0.125, 0, 0])
    sets, start = [cf.Sphere([0] * 9 + [-0.5], 1), line], [0.9, 0.4, -0.3, 0.2, 0.7, -0.6, 1.1, -0.5, 0.3, 0.8]
    solution = cf.solve(sets, start, atol=0, rtol=0).x
    race("sphere and line in R¹⁰", distances(sets, start, solution, {**METHODS, **PROJECTED}, 90), sphere)

    gaps = np.array([0.1, 0.03, 0.01, 0.003, 0.001])
    for name, method in (("CRM", "crm"), ("CRM∘P_B", PROJECTED["CRM∘P_B"]), ("Auto", "auto")):
        means = [near_tangent(1 - gap, method) for gap in gaps]
        print(f"line at 0.9, 0.99, 0.999 from the center, mean steps of {name}:", *np.round(means[::2], 1))
        tangent.loglog(gaps, means, ".-", label=name)
    tangent.set(title="near tangency, from the line", xlabel="1 − distance from the center", ylabel="mean steps")
    tangent.invert_xaxis()
    tangent.legend()


def boundary_value():
    """y'' = sign y, where Newton's method cycles."""
    curve, paper, default = panels(1, 3, 3.6)
    posed = cf.problems.Jump(), (-1, 1), (-1, 1), 20
    problem, h = cf.problems.boundary_value(*posed, form="product"), 2 / 21

    def defects(y):
        return -np.diff(y, 2, prepend=-1, append=1) + h * h * np.where(y < 0, -1, 1)

    for name, method in {"DR": cf.DR(), **PROJECTED}.items():
        errors = np.abs(defects(cf.iterate(problem.sets, problem.start(0.5), 300_000, method=method))).max(axis=1)
        print(f"boundary value problem, steps of {name} to a defect of 1e-6:", steps_below(errors, 1e-6))
        paper.semilogy(np.arange(0, 300_001, 100) / 1000, errors[::100], label=name, linewidth=0.8)
    paper.set(title="the paper's product space", xlabel="thousands of steps", ylabel="largest defect", ylim=(1e-13, 1))

    newton, jacobian = [problem.start(0.5)], 2 * np.eye(20) - np.eye(20, k=1) - np.eye(20, k=-1)
    for _ in range(50):
        newton.append(newton[-1] - np.linalg.solve(jacobian, defects(newton[-1])))
    cycle = np.abs(defects(np.array(newton))).max(axis=1)
    print(f"   Newton: defect {cycle[-1]:.3f}, and {abs(newton[-1] - newton[-3]).max():.0e} from two steps before")
    lifted = cf.problems.boundary_value(*posed)
    run = cf.solve(lifted.sets, lifted.start(0.5), history=True)
    print(f"   the default form and method: y1 = {lifted.solution(run.x)[0]:.9f} in {run.iterations} steps")
    errors = np.abs(lifted.defects(run.history.iterates)).max(axis=1)
    plot.convergence({"Auto": errors, "Newton": cycle}, ax=default).set(
        title="the lifted form", ylabel="largest defect"
    )

    t = np.linspace(-1, 1, 201)
    curve.plot(t, t * (1 + abs(t)) / 2, color="grey", label="exact")
    curve.plot(lifted.t, lifted.solution(run.x), ".", label="Auto")
    curve.plot(lifted.t, newton[-1], "--", lifted.t, newton[-2], "--", color="C1")[0].set_label("Newton's 2-cycle")
    curve.set(title="y″ = sign y", xlabel="t", ylabel="y")
    curve.legend()
    paper.legend()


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("figures"), help="where the PNG files go")
    folder = parser.parse_args().folder
    sys.stdout.reconfigure(errors="backslashreplace")  # a pipe on Windows has no √
    plt.switch_backend("Agg")
    plt.rcParams.update({"font.size": 9, "legend.fontsize": 8})
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for draw in (trajectory, operator, graphs, rates, spheres, boundary_value, basins):
            draw()
            plt.savefig(folder / f"{draw.__name__}.png", dpi=100)
            plt.close()
    except OSError as error:
        parser.error(f"cannot write: {error}")
    print("The figures are in", folder)


if __name__ == "__main__":
    main()
