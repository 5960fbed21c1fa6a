"""Newton's method on the difference equations, which advises a slow run. It only suggests: the sets judge."""

from collections.abc import Iterator
from itertools import islice, product

import numpy as np

from crmfast._util import budget
from crmfast._util.layout import safe_norm
from crmfast._util.sums import EPSILON
from crmfast._util.types import Array, Vector
from crmfast.problems._grid import Grid

STEPS = 1000  # of one search. Down an exponential a step gains only a factor e, and a layer moves by its own width.
NEAR = 1e-9  # the share of their terms that the defects may keep, where a search can get no farther


def solve_tridiagonal(below: Vector, diagonal: Vector, above: Vector, right: Vector) -> Vector:
    """Gaussian elimination with row exchanges. The arrays hold an entry for each row. It gives NaN if singular."""
    rows = zip(below.tolist(), diagonal.tolist(), above.tolist(), right.tolist(), strict=True)
    (_, a, b, r), upper, x = next(rows), [], [0.0, 0.0]
    try:
        for p, q, s, t in rows:
            if abs(p) > abs(a):
                upper.append((p, q, s, t))
                factor = a / p
                a, b, r = b - factor * q, -factor * s, r - factor * t
            else:
                upper.append((a, b, 0.0, r))
                factor = p / a
                a, b, r = q - factor * b, s, t - factor * r
        for p, q, s, t in reversed([*upper, (a, 0.0, 0.0, r)]):
            x.append((t - q * x[-1] - s * x[-2]) / p)
    except ZeroDivisionError:
        return np.full(right.size, np.nan)
    return np.array(x[:1:-1])


class Profile:
    """Values y and their defects. The ``rises`` between neighbours are kept too, as differences of y lose digits."""

    def __init__(self, grid: Grid, y: Array, rises: Array | None = None) -> None:
        self.grid, self.y = grid, y
        self.rises = np.diff(np.r_[grid.first, y, grid.last]) if rises is None else rises
        self.slope = (self.rises[:-1] + self.rises[1:]) / (2 * grid.h)
        self.value = grid.f(y, self.slope)
        self.defects = (self.rises[:-1] - self.rises[1:]) + grid.h * grid.h * self.value
        self.misfit = safe_norm(self.defects)

    def moved(self, step: Array) -> "Profile":
        return Profile(self.grid, self.y + step, self.rises + np.diff(np.concatenate([[0.0], step, [0.0]])))


class Tangent:
    """The equations, linearised at a profile. ``share`` is the most that a defect keeps of the size of its terms."""

    def __init__(self, at: Profile) -> None:
        h, rates = at.grid.h, at.grid.gradient(at.y, at.slope, at.value)
        by_y, by_slope = np.where(np.isfinite(rates), rates, 0.0) * [[h * h], [0.5 * h]]
        self.at, self.below, self.diagonal, self.above = at, -1 - by_slope, 2 + by_y, by_slope - 1
        terms = (1 + abs(by_slope)) * abs(at.rises).max() + abs(by_y * at.y)
        self.share = np.max(abs(at.defects) / terms, where=at.defects != 0, initial=0.0)

    def step(self, shift: float = 0.0) -> Vector:
        return solve_tridiagonal(self.below, self.diagonal + shift, self.above, -self.at.defects)

    def is_loose(self) -> bool:
        """Whether the equations hardly hold y in place, as with a shock that is far from both ends."""
        n = self.diagonal.size
        sag = solve_tridiagonal(self.below, self.diagonal, self.above, np.linspace(0.5, 1.5, n) / (n + 1) ** 2)
        return not abs(sag).max() < 100  # a load of about 1 bends a plain string by 1/8


def damped(at: Profile) -> Iterator[Tangent]:
    """Newton's steps, each halved until it reduces the defects. They end when 30 together gain less than 1%."""
    misfits = [np.inf] * 30
    while at.misfit < 0.99 * misfits[-30]:
        misfits.append(at.misfit)
        yield (tangent := Tangent(at))
        step = tangent.step()
        for length in 0.5 ** np.arange(40 if np.isfinite(step).all() else 0):
            if (tried := at.moved(length * step)).misfit < (1 - 1e-4 * length) * at.misfit:
                break
        else:
            return
        at = tried


def diffused(at: Profile) -> Iterator[Tangent]:
    """Implicit steps in time of dy/dτ = y'' - f, each as long as the tangent holds: pseudo-transient continuation.

    The defects may grow on the way, so a layer can travel to its place. The last steps are Newton's.
    """
    shift = 1.0  # h² over the step in time
    while True:
        yield (tangent := Tangent(at))
        while shift < 1000:  # else y is blowing up, or chatters at a jump
            if np.isfinite(step := tangent.step(shift)).all():
                tried = at.moved(step)
                if (surprise := safe_norm(tried.defects + shift * step)) < 0.5 * at.misfit:
                    break
            shift *= 4
        else:
            return
        at, shift = tried, max(shift / (4 if surprise < 0.25 * at.misfit else 1), 1e-30)


def search(tangents: Iterator[Tangent]) -> Tangent | None:
    """Where these steps solve the equations, if they do."""
    best = None
    for tangent in islice(tangents, STEPS):
        budget.spend()
        if best is not None and not tangent.at.misfit < best.at.misfit:
            break
        if tangent.share <= NEAR:
            best = tangent
        if tangent.share <= 4 * EPSILON:
            break
    return best


def suggestions(grid: Grid, y: Array) -> Iterator[Profile]:
    """What seem to be solutions. Those that are reached from y come first, so that the caller's start has its say.

    Newton's steps can throw a loose layer anywhere, while diffusion leaves it in its place. So those come last.
    """
    last = []
    for start, steps in product((y, grid.chord), (damped, diffused)):
        with np.errstate(all="ignore"):
            found = search(steps(Profile(grid, start)))
            if found is not None and steps is damped and found.is_loose():
                last.append(found.at)
                continue
        if found is not None:
            yield found.at
    yield from last
