"""Lindstrom's L_T."""

from dataclasses import replace

from crmfast._util.sums import COLINEAR, EPSILON, dot, in_turn, scale_for
from crmfast._util.types import Vector
from crmfast.reference._evaluate import Sets, Steps, find_step


def lt(sets: Sets, x: Vector, project_first: bool) -> Steps:
    x = sets.lift(x)
    while True:
        origin = x
        if project_first:
            origin = sets.project(1, x)[0] if sets.pair else sets.lift(in_turn(x) / len(x))
        seen = find_step(sets, origin)
        yield replace(seen, x=x, cost=2 + project_first if sets.pair else 0)
        u, x = seen.step, origin + seen.step
        seen = find_step(sets, x)
        v, scale = seen.step, scale_for(seen.norm_bound)
        noise, uu, vv = 8 * EPSILON * (scale * seen.norm_bound), dot(u, u, scale), dot(v, v, scale)
        w = v - (dot(u, v, scale) / uu if uu > noise * noise else 0.0) * u
        ww = dot(w, w, scale)
        proper = ww > noise * noise and ww > COLINEAR * vv
        x = x + (vv / ww * w + 0.0 * v if proper else 0.0 * w + v)  # the zeros spread a NaN as the lanes do
