"""CRM, Douglas-Rachford and alternating projections, with u = P_A x - x and v = P_B R_A x - R_A x."""

from dataclasses import replace

import numpy as np

from crmfast._util.sums import EPSILON, dot
from crmfast._util.types import Vector
from crmfast.reference._evaluate import Evaluation, Sets, Steps, find_step, project_all, project_pair, reflect_pair


def circumcentered(seen: Evaluation, eps: float, by_cosine: bool) -> Vector:
    """C_T x: the circumcenter of x, R_A x and R_B R_A x, or Tx if they are colinear."""
    along = seen.uv / seen.uu
    w = seen.v - along * seen.u
    ww = seen.vv - along * seen.uv
    if 64 * ww < seen.vv:  # that cancelled
        ww = dot(w, w, seen.scale)
    noise = 8 * EPSILON * seen.norm_bound
    proper = seen.u_norm > noise and seen.v_norm > noise and ww > 2 * eps * seen.vv
    if by_cosine:  # of the angle at R_B R_A x, between u + v and v
        sides = np.sqrt(seen.step_square) * np.sqrt(seen.vv)
        proper = abs(seen.uv + seen.vv) < (1 - eps) * sides and ww > 0
    point: Vector = seen.x + (seen.u + (seen.uv + seen.vv) / ww * w if proper else seen.u + seen.v)
    return point


def crm(sets: Sets, x: Vector, project_first: bool, eps: float, by_cosine: bool) -> Steps:
    while sets.pair:
        seen = reflect_pair(sets, sets.project(1, x)[0] if project_first else x)
        yield replace(seen, x=x, cost=2 + project_first)
        x = circumcentered(seen, eps, by_cosine)
    while True:  # in the product space, where one block stands for a point of the diagonal
        yield (seen := project_all(sets, x))
        square = dot(seen.u, seen.u, seen.scale)
        cosine = np.sqrt(abs(1 - square / (sets.members * seen.uu)))
        proper = cosine < 1 - eps if by_cosine else square > 2 * eps * seen.uu
        x = x + (seen.uu / square if proper else 1 / sets.members) * seen.u


def dr(sets: Sets, x: Vector, relax: float) -> Steps:
    x = sets.lift(x)
    while True:
        yield (seen := find_step(sets, x))
        x = x + relax * seen.step


def simultaneous(sets: Sets, x: Vector) -> Steps:
    while True:
        yield (seen := project_all(sets, x))
        x = x + 1 / sets.members * seen.u


def alternating(sets: Sets, x: Vector) -> Steps:
    while sets.pair:
        yield (seen := project_pair(sets, x))
        x = seen.shadows[1]
    yield from simultaneous(sets, x)
