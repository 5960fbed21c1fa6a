"""Sets of matrices that are defined by eigenvalues or singular values."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout, Misfit
from crmfast._util.sums import moderate
from crmfast._util.types import Array
from crmfast.sets._custom import flat_python_kernel
from crmfast.sets._eigen import project_semidefinite
from crmfast.sets._low_rank import truncate

MOST_REAL_ROWS, MOST_COMPLEX_ROWS = 128, 40  # beyond these, LAPACK overtakes the compiled eigensolver


def _lapack_kernel(layout: Layout, project: Callable[[Array, float], Array]) -> Kernel:
    """The kernel of a projection on a cone of matrices. ``project`` gets a finite matrix and its moderate norm."""

    def on_flat(flat: Array) -> Array:
        with np.errstate(all="ignore"):
            try:
                if moderate(size := math.sqrt(flat @ flat)):
                    return layout.flat(project(layout.points(flat), size))
                largest = np.abs(flat).max()
                if largest == 0:
                    return np.zeros_like(flat)
                if largest < np.inf:  # LAPACK may never return from NaN or infinity
                    power = math.frexp(largest)[1]
                    return np.ldexp(on_flat(np.ldexp(flat, -power)), power)
            except np.linalg.LinAlgError:
                pass
        return np.full_like(flat, np.nan)

    cost = 5e4 + 30.0 * layout.n * min(layout.shape)
    return flat_python_kernel(layout, on_flat, cost=cost, condition=2.0, nearest_twin=lambda flat, _: on_flat(flat))


def _gram(vectors: Array, weights: Array) -> Array:
    """V diag(weights) Vᴴ, exactly Hermitian. NumPy computes only one triangle of a real B Bᵀ."""
    factor = vectors * np.sqrt(weights)
    is_real = factor.dtype.kind == "f"
    product: Array = factor @ (factor.T if is_real else factor.conj().T)
    return product if is_real else 0.5 * (product + product.conj().T)


def _positive_part(x: Array, _: float) -> Array:
    hermitian: Array = x + x.conj().T
    hermitian *= 0.5
    values, vectors = np.linalg.eigh(hermitian)
    negative = int(values.searchsorted(0.0))
    # Taking away the negative part is cheaper if it has the lower rank, and as accurate unless it is the larger.
    if 2 * negative < len(values) and -values[0] <= values[-1]:
        hermitian += _gram(vectors[:, :negative], -values[:negative])
        return hermitian
    return _gram(vectors[:, negative:], values[negative:])


@public
class PSDCone(Set):
    """The positive semidefinite matrices: symmetric, or Hermitian if complex, with no negative eigenvalue.

    Points are square matrices and need not be symmetric. Projections are exactly symmetric.
    """

    is_convex = True

    def __init__(self) -> None:
        self._define()

    def _make_kernel(self, layout: Layout) -> Kernel:
        if len(layout.shape) != 2 or layout.shape[0] != layout.shape[1]:
            raise Misfit("its points are square matrices")
        n, parts = layout.shape[0], 1 + layout.is_complex
        rows = n * parts
        if n > (MOST_COMPLEX_ROWS if layout.is_complex else MOST_REAL_ROWS):
            return _lapack_kernel(layout, _positive_part)
        work, cost = (2 * rows + 4) * (rows + 7), 10.0 * rows**3 + 300.0 * rows**2
        return Kernel(Kind.SEMIDEFINITE, project_semidefinite, layout, n, parts, work=work, cost=cost, condition=2.0)


@public
class Rank(Set):
    """The matrices, real or complex, of rank at most ``r``. Among equal singular values LAPACK's first are kept."""

    r: int

    def __init__(self, r: int) -> None:
        r = checks.integer("r", r)
        self.is_convex = self.is_affine = r == 0
        self._define(r=r)

    def _make_kernel(self, layout: Layout) -> Kernel:
        if len(layout.shape) != 2:
            raise Misfit("its points are matrices, with two axes")
        return _lapack_kernel(layout, partial(truncate, self.r))
