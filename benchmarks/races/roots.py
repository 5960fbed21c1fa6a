"""One root of t³ - 2t - 5, Newton's own example, from t = 3; and Kepler's equation, without a derivative."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import crmfast as cf
from benchmarks.races import Entrants, Race, Unavailable

START, ROOT = 3.0, 2.0945514815423265


def cubic(t: float) -> float:
    return (t * t - 2) * t - 5


def slope(t: float) -> float:
    return 3 * t * t - 2


def entrants(method: str, compiled: bool) -> Entrants:
    """SciPy's loop calls from Python, so it gets the Python functions in any case."""
    try:
        from scipy.optimize import newton

        f, df = cubic, slope
        if compiled:
            from numba import cfunc

            f, df = (cfunc("float64(float64)")(function) for function in (cubic, slope))
    except ImportError as error:
        raise Unavailable(str(error)) from None
    return {
        "crmfast": lambda: cf.find_root(f, START, df=df, method=method).x,
        "scipy.optimize.newton": lambda: newton(cubic, START, slope, tol=1e-10),
    }


def is_root(answer: Any) -> bool:
    return bool(abs(answer - ROOT) < 1e-10)


def kepler(eccentricity: float, mean: float) -> Callable[[float], float]:
    return lambda t: t - eccentricity * math.sin(t) - mean


ORBITS = [
    (kepler(eccentricity, mean), mean)
    for eccentricity, mean in np.random.default_rng(0).uniform([0.1, 0.2], [0.8, 3], (16, 2)).tolist()
]


def kepler_entrants() -> Entrants:
    try:
        from scipy.optimize import brentq
    except ImportError as error:
        raise Unavailable(str(error)) from None
    return {
        "crmfast": lambda: [cf.find_root(f, mean).x for f, mean in ORBITS],
        "scipy.optimize.brentq": lambda: [brentq(f, 0, math.pi, xtol=5e-11) for f, _ in ORBITS],
    }


def are_anomalies(answers: Any) -> bool:
    return all(abs(f(float(t))) < 2e-10 for (f, _), t in zip(ORBITS, answers, strict=True))


RACES = [
    Race(
        "Root of Kepler's equation, with no derivative",
        kepler_entrants,
        are_anomalies,
        goals={"scipy.optimize.brentq": 1},
        units=len(ORBITS),
    ),
    Race(
        "Root of a cubic by Newton's method",
        partial(entrants, "newton", False),
        is_root,
        goals={"scipy.optimize.newton": 1},
    ),
    Race("Root of a cubic by CRM", partial(entrants, "crm", False), is_root),
    Race("Root of a cubic by CRM, with a Numba cfunc", partial(entrants, "crm", True), is_root),
]
