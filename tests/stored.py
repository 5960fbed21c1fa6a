"""Read the pickles of each release, and compare them with what that release saw. It needs NumPy alone.

``data/pickles/<release>/<name>.pickle`` holds a set, a method, or a pair of a list of sets and a result on them.
``<name>.json`` holds what `observe` returned for it. ``python -m tests.store_release`` writes both.
"""

import json
import pickle
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import crmfast as cf

FOLDER = Path(__file__).parent / "data" / "pickles"
FIELDS = ("x", "residual", "status", "converged", "iterations", "projections", "iterate")
MORE_STEPS = 7


# The pickles name these functions, so they stay here under these names.
def onto_orthant(x):
    return np.maximum(x, 0)


def parabola(t):
    return t * t - 1


def parabola_slope(t):
    return 2 * t


def disc_level(x):
    return x[0] * x[0] + x[1] * x[1] - 1


def disc_gradient(x):
    return 2 * x


def with_momentum(x, sets, k, before, share, most):
    return sets[1].project(sets[0].project(x + share * (x - before))), x, np.minimum(share + 0.1, most)


class Labelled(cf.Polyhedron):
    """A user's subclass, whose constructor crmfast does not know."""

    def __init__(self, matrix, upper, label):
        self.label = label
        super().__init__(matrix, upper=upper)


class Cautious(cf.CRM):
    def __init__(self):
        super().__init__(eps=1e-9)


def plain(value):
    """The value in JSON's terms."""
    if isinstance(value, (cf.Set, cf.Method)):
        own = {"label": value.label} if isinstance(value, Labelled) else {}
        return {"class": type(value).__name__, "arguments": plain(value._arguments), **own}
    if isinstance(value, cf.Batched):
        return {"batched": plain(value.array)}
    if isinstance(value, dict):
        return {name: plain(entry) for name, entry in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(entry) for entry in value]
    if callable(value):
        return value.__name__
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    return {"real": array.real.tolist(), "imag": array.imag.tolist()} if array.dtype.kind == "c" else array.tolist()


def fields(result):
    return plain({name: getattr(result, name) for name in FIELDS})


def observe(thing, point=None):
    """What is "held" must come back exactly, and what is "computed" to within rounding."""
    if isinstance(thing, cf.Set):
        return {"point": plain(point), "held": plain(thing), "computed": plain(thing.project(point))}
    if isinstance(thing, cf.Method):
        return {"held": plain(thing)}
    sets, result = thing
    held = {"sets": plain(sets), **fields(result)}
    rows = list(result) if isinstance(result, cf.BatchResult) else [result]
    held["proofs"] = [plain([row.normals, row.multipliers, row.clearance, row.infeasible]) for row in rows]
    held["limits"] = [[name for name in ("max_projections", "time_limit") if name in row.message] for row in rows]
    if result.history is not None:
        history = result.history
        held["history"] = plain([history.iterates, history.residuals, history.projections])
    go_on = cf.nearest if "x0" in rows[0]._state else cf.solve
    own = [[entry if entry._problems is None else entry[i] for entry in sets] for i in range(len(rows))]
    runs = (go_on(row_sets, run, max_iter=MORE_STEPS) for row_sets, run in zip(own, rows, strict=True))
    return {"held": held, "computed": [fields(run) for run in runs]}


def may_improve(thing):
    """Whether it is a run of `Auto`, `LeastSquares` or `nearest`, which may find a better path in a later release."""
    return isinstance(thing, tuple) and isinstance(thing[1]._state.get("method", cf.Auto()), (cf.Auto, cf.LeastSquares))


def assert_matches(got, want, tolerance, place):
    """Later releases may add arguments and fields, but not drop or change any."""
    if isinstance(want, dict):
        for name in want:
            assert_matches(got[name], want[name], tolerance, f"{place}.{name}")
    elif isinstance(want, list):
        for i, (one, other) in enumerate(zip(got, want, strict=True)):
            assert_matches(one, other, tolerance, f"{place}[{i}]")
    else:
        assert got == want or (isinstance(want, float) and abs(got - want) <= tolerance), f"{place}: {got} != {want}"


def paths():
    return sorted(FOLDER.glob("*/*.pickle"))


def can_open(path):
    return b"scipy" not in path.read_bytes() or find_spec("scipy") is not None


def check(path):
    want = json.loads(path.with_suffix(".json").read_text("utf-8"))
    point = want.get("point")
    if isinstance(point, dict):
        point = np.array(point["real"]) + 1j * np.array(point["imag"])
    thing = pickle.loads(path.read_bytes())
    got = observe(thing, point)
    assert_matches(got["held"], want["held"], 0, path.stem)
    if not may_improve(thing):
        assert_matches(got.get("computed"), want.get("computed"), 1e-9, f"{path.stem} computed")
        return
    before = np.atleast_1d(want["held"]["iterations"]), np.atleast_1d(want["held"]["residual"])
    for run, iterations, residual in zip(got["computed"], *before, strict=True):
        has_ended = run["status"] in ("converged", "settled") or "infeasible" in path.stem
        goes_on = run["iterations"] > iterations or (has_ended and run["iterations"] == iterations)
        assert goes_on and (run["residual"] <= residual or run["status"] == "settled"), f"{path.stem} lost its place"


def check_all():
    """Check every pickle that the installed packages can open, and count them."""
    return len([check(path) for path in paths() if can_open(path)])
