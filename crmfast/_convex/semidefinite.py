"""The nearest semidefinite matrix in an affine set, by a semismooth Newton method on the dual.

This is the method of Qi and Sun (SIAM J. Matrix Anal. Appl. 28, 2006), for any affine set. For P the projection on the
cone, and a a point of the set, it minimises ½ |P(x0 + y)|² - a · y over the normals y of the set. The gradient is the
displacement of P(x0 + y) from the set. One eigendecomposition gives that and its derivative, on which conjugate
gradients find the step. If the set fixes the trace, the identity is a normal that moves no eigenvector, so the best
multiple of it comes free with each eigendecomposition. A floor under the eigenvalues only moves the cone's apex.
_solve/semidefinite.py decides whether a step has converged.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set
from crmfast._util.layout import Layout, safe_norm
from crmfast._util.sums import EPSILON, moderate
from crmfast._util.types import Array
from crmfast.sets._entrywise import Fixed
from crmfast.sets._spectral import _gram

MOST_EVALUATIONS, MOST_PRODUCTS, STEP_PRODUCTS = 40, 600, 100  # a degenerate dual takes more, and sweeps do better
LEAST_DAMPING = 1e-3
Derivative = tuple[Callable[[Array], Array], Array | float]  # as a function, and a guess at its diagonal


def _inner(a: Array, b: Array) -> float:
    return float(np.vdot(a, b).real)


def length(a: Array) -> float:
    """The norm, at any scale."""
    size = math.sqrt(_inner(a, a))
    return size if moderate(size) else safe_norm(abs(a))


def _squares(a: Array) -> Array:
    squares: Array = (a * a.conj()).real
    return squares


def _hermitian(matrix: Array) -> Array:
    part: Array = matrix + matrix.conj().T
    part *= 0.5
    return part


class Spectrum:
    """The eigenvectors of a Hermitian matrix: ``low`` for the eigenvalues below the floor, ``high`` for the others.

    Eigenvalues and ``trace`` count from the floor. Given a positive trace, they are raised by the ``lift`` that gives
    the projection this trace, unless that would cut its rank to a fraction: the derivative there says little.
    """

    def __init__(self, matrix: Array, trace: float = 0.0, floor: float = 0.0) -> None:
        values, vectors = np.linalg.eigh(matrix)
        values, self.floor = values - floor, floor
        lift = float(((trace - values[::-1].cumsum()) / np.arange(1, len(values) + 1)).min()) if trace > 0 else 0.0
        self.lift = lift if 4 * np.count_nonzero(values > -lift) >= np.count_nonzero(values > 0) else 0.0
        self.size = length(values) + (abs(self.lift) + floor) * math.sqrt(len(values))
        values += self.lift
        k = int(values.searchsorted(0.0))
        self.low, self.high = vectors[:, :k].copy(), vectors[:, k:].copy()
        self.below, self.above = values[:k], values[k:]

    def projection(self) -> Array:
        nearest = _gram(self.high, self.above)
        nearest.flat[:: len(nearest) + 1] += self.floor
        return nearest

    def mixing(self) -> Array:
        """The divided differences of max(t, 0) between the high and the low eigenvalues."""
        shares: Array = self.above[:, None] / (self.above[:, None] - self.below)
        return shares

    def derivative(self) -> Callable[[Array], Array]:
        """That of the projection. It works on the side with fewer eigenvalues; the other has the rest of a change."""
        is_high = len(self.above) <= len(self.below)
        few, many = (self.high, self.low) if is_high else (self.low, self.high)
        shares = self.mixing() if is_high else 1 - self.mixing().T
        vectors, weights = np.hstack([few, many]), np.hstack([np.full((len(shares),) * 2, 0.5), shares])

        def times(matrix: Array) -> Array:
            change = _hermitian(matrix)
            half = few @ ((few.conj().T @ change @ vectors * weights) @ vectors.conj().T)
            whole: Array = half + half.conj().T
            return whole if is_high else change - whole

        return times

    def is_linear_within(self, reach: float) -> bool:
        """Whether the derivative gives the projection of any matrix so near, to within a few roundings.

        If no eigenvalue is nearer to 0 than g, and reach ≤ g / 2, the second divided differences of max(t, 0) are at
        most 1 / 2g on the way. So the error is at most reach² / 2g.
        """
        gap = min(self.above.min(initial=math.inf), -self.below.max(initial=-math.inf))
        return bool(2 * reach <= gap and reach * reach <= 8 * EPSILON * self.size * gap)


class Flat:
    """An affine set, whose normals are held as matrices. ``anchor`` is the normal that reaches it from 0."""

    def __init__(self, kernel: Kernel, layout: Layout) -> None:
        self.kernel, self.layout = kernel, layout
        self.anchor = self.towards(np.zeros(layout.shape, layout.dtype))

    def identity(self) -> tuple[Array, float]:
        """The identity as a normal, and the trace that the set fixes. That is 0 if it fixes none."""
        eye: Array = np.eye(self.layout.shape[0], dtype=self.layout.dtype)
        return eye, _inner(self.anchor, eye) if length(self.normal_part(eye) - eye) <= 2.0**-48 * length(eye) else 0.0

    def towards(self, matrix: Array) -> Array:
        displacement: Array = self.layout.points(self.kernel.displacement(self.layout.flat(matrix)))
        return displacement

    def matrix(self, normal: Array) -> Array:
        return normal

    def shifted(self, hermitian: Array, normal: Array) -> Array:
        """The Hermitian part of the sum."""
        total: Array = hermitian + _hermitian(normal)
        return total

    def shortfall(self, spectrum: Spectrum) -> Array:
        """From the projection on the cone to the set."""
        return self.towards(spectrum.projection())

    def normal_part(self, matrix: Array) -> Array:
        scale = (length(self.anchor) or 1.0) / (length(matrix) or 1.0)  # so that the anchor does not round it away
        part: Array = (self.anchor - self.towards(scale * matrix)) / scale
        return part

    def derivative(self, spectrum: Spectrum) -> Derivative:
        change = spectrum.derivative()
        return lambda normal: self.normal_part(change(normal)), 1.0


class FixedDiagonal(Flat):
    """A set that fixes entries of the diagonal only. Its normals are held as vectors, with far cheaper products."""

    def __init__(self, kernel: Kernel, layout: Layout, places: Array) -> None:
        self.is_whole = len(places) == layout.shape[0]
        self.places, self.rows = places, slice(None) if self.is_whole else places
        super().__init__(kernel, layout)

    def identity(self) -> tuple[Array, float]:
        return np.ones(len(self.places)), self.anchor.sum() if self.is_whole else 0.0

    def towards(self, matrix: Array) -> Array:
        return super().towards(matrix)[self.places, self.places].real

    def matrix(self, normal: Array) -> Array:
        matrix: Array = np.zeros(self.layout.shape, self.layout.dtype)
        matrix[self.places, self.places] = normal
        return matrix

    def shifted(self, hermitian: Array, normal: Array) -> Array:
        total = hermitian.copy()
        total[self.places, self.places] += normal
        return total

    def shortfall(self, spectrum: Spectrum) -> Array:
        missing: Array = self.anchor - spectrum.floor - _squares(spectrum.high[self.rows]) @ spectrum.above
        return missing

    def derivative(self, spectrum: Spectrum) -> Derivative:
        high, low, mixing = spectrum.high[self.rows], spectrum.low[self.rows], 2 * spectrum.mixing()
        across, low_bar = np.ascontiguousarray(high.conj().T), low.conj()
        pure = _squares(high @ across)

        def times(normal: Array) -> Array:
            mixed = high @ (mixing * (across * normal @ low))
            image: Array = pure @ normal + np.einsum("ij,ij->i", mixed, low_bar).real
            return image

        return times, pure.diagonal() + np.einsum("ij,ij->i", _squares(high) @ mixing, _squares(low))


def flat_of(entry: Set, layout: Layout) -> Flat:
    if isinstance(entry, Fixed):
        places = np.flatnonzero(entry.mask.diagonal())
        if len(places) == np.count_nonzero(entry.mask):
            return FixedDiagonal(entry._kernel(layout), layout, places)
    return Flat(entry._kernel(layout), layout)


def _solve(derivative: Derivative, damping: float, right: Array, enough: float) -> tuple[Array, int]:
    """Preconditioned conjugate gradients, until so much is left of the right side; and their number of products."""
    times, diagonal = derivative[0], derivative[1] + damping
    step, direction, before = np.zeros_like(right), np.zeros_like(right), 1.0
    products = 0
    while products < STEP_PRODUCTS:
        scaled, products = right / diagonal, products + 1
        now = _inner(right, scaled)
        direction, before = scaled + now / before * direction, now
        image = times(direction) + damping * direction
        if not (curvature := _inner(direction, image)) > 0:
            break
        step, right = step + now / curvature * direction, right - now / curvature * image
        if not length(right) > enough:
            break
    return step, products


def evaluations(flat: Flat, floor: float, x0: Array, atol: float, rtol: float) -> Iterator[tuple[Array, Array] | None]:
    """For each step, the normal y and the projection of x0 + y on the cone; or None if that is not yet near the set.

    The steps end when rounding stops them, or if they do not seem to lead anywhere.
    """
    normal, hermitian, (identity, trace) = flat.towards(x0), _hermitian(x0), flat.identity()
    step, dual, miss, slope, damping = np.zeros_like(normal), math.inf, math.inf, 0.0, LEAST_DAMPING
    products, trace, anchor = 0, trace - floor * len(x0), flat.anchor - floor * identity
    for _ in range(MOST_EVALUATIONS):
        trial = normal + step
        if not 2.0**-200 < length(shifted := flat.shifted(hermitian, trial)) < 2.0**200:  # NaN may hang LAPACK
            return
        spectrum = Spectrum(shifted, trace, floor)
        trial, shortfall = trial + spectrum.lift * identity, flat.shortfall(spectrum)
        trace = trace if spectrum.lift else 0.0
        is_near = (left := length(shortfall)) <= atol + rtol * spectrum.size
        yield (flat.matrix(trial), spectrum.projection()) if is_near else None
        size = spectrum.size + length(trial)
        value, blur = 0.5 * _inner(spectrum.above, spectrum.above) - _inner(anchor, trial), 2.0**-46 * size * size
        is_rounding = not left > 2.0**-52 * size or (left > 0.9 * miss and miss < 2.0**-44 * size)
        if is_rounding or products > MOST_PRODUCTS:
            return
        if value > dual - 1e-4 * slope + blur:
            step, slope, damping = 0.25 * step, 0.25 * slope, 16 * damping
            continue
        normal, dual, miss, damping = trial, value, left, max(damping / 2, LEAST_DAMPING)
        enough = max(min(0.05, 10 * miss / size) * miss, atol / 4)
        step, more = _solve(flat.derivative(spectrum), damping * miss / size, shortfall, enough)
        slope, products = _inner(shortfall, step), products + more
        if spectrum.is_linear_within(length(step)):
            yield flat.matrix(normal + step), spectrum.projection() + spectrum.derivative()(flat.matrix(step))
