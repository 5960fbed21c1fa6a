"""Steer robots past obstacles. At each tick a filter changes each robot's velocity as little as safety allows.

python examples/safety_filter.py
"""

from __future__ import annotations

import numpy as np

import crmfast as cf

OBSTACLES, RADIUS = np.array([[3.0, 0.6], [5.0, -1.2], [7.0, 0.9]]), 1.0
GOAL, TICK, ROBOTS = np.array([10.0, 0.0]), 0.05, 200


def gaps(places: np.ndarray) -> np.ndarray:
    """From each robot to each obstacle."""
    return np.linalg.norm(OBSTACLES - places[:, None], axis=2) - RADIUS


def safe(places: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """A robot may close a gap at twice its width per second, and move at up to 1 along each axis."""
    towards = OBSTACLES - places[:, None]
    towards /= np.linalg.norm(towards, axis=2, keepdims=True)
    barriers = cf.Polyhedron(cf.Batched(towards), upper=cf.Batched(2 * gaps(places)))
    batch = cf.nearest_batch([barriers, cf.Box(-1, 1)], wanted)
    return np.where(batch.converged[:, None], batch.x, 0)  # one that has no safe velocity stops


def drive(filtered: bool) -> str:
    places, least = np.c_[np.zeros(ROBOTS), np.linspace(-1, 1, ROBOTS)], np.full(ROBOTS, np.inf)
    for _ in range(400):
        wanted = GOAL - places
        places = places + TICK * (safe(places, wanted) if filtered else wanted.clip(-1, 1))
        least = np.minimum(least, gaps(places).min(axis=1))
    arrived = np.linalg.norm(places - GOAL, axis=1) < 0.1
    return f"{np.count_nonzero(least < 0)} of {ROBOTS} robots hit an obstacle, and {np.count_nonzero(arrived)} arrive"


if __name__ == "__main__":
    print("without the filter:", drive(False))
    print("with the filter:", drive(True))
