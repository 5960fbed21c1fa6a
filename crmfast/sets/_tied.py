"""The points whose entries are equal within groups."""

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout, Misfit
from crmfast._util.sums import deliver
from crmfast._util.types import Array, ArrayLike, Projection, Vector


def project_tied(x: Vector, entries: Array, starts: Array, count: int) -> Projection:
    sizes, heads, p = np.diff(starts), x[entries[starts[:-1]]], x.copy()
    groups = np.repeat(np.arange(count), sizes)
    p[entries] = (heads + np.bincount(groups, x[entries] - heads[groups], count) / sizes)[groups]
    return deliver(x, p)


def _read_labels(value: object) -> Array:
    """A read-only array of integers. Whole floats will do."""
    numbers, labels = checks.array("labels", value, real=True), np.array(value, subok=False)
    if labels.dtype.kind not in "iu":
        if (is_stray := (numbers != np.rint(numbers)) | (abs(numbers) >= 2.0**53)).any():
            stray = numbers[is_stray][0]
            raise ValueError(f"labels must hold integers of one type, or whole floats below 2**53, not {stray:g}")
        labels = numbers.astype(np.int64)
    labels.flags.writeable = False
    return labels


@public
class Tied(Set):
    """The points with equal entries wherever ``labels``, an array of integers of the points' shape, has equal ones.

    Symmetric, Toeplitz and Hankel matrices are examples. Each group gets its mean, so projections are exact members.
    """

    labels: Array
    is_convex = is_affine = True

    def __init__(self, labels: ArrayLike) -> None:
        self._define(labels=_read_labels(labels))

    def _make_kernel(self, layout: Layout) -> Kernel:
        if self.labels.shape != layout.shape:
            raise Misfit(f"its labels have shape {self.labels.shape}")
        order = np.argsort(self.labels, axis=None, kind="stable")
        ordered = self.labels.ravel()[order]
        sizes = np.diff(np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]])))
        entries, sizes = order[np.repeat(sizes > 1, sizes)], sizes[sizes > 1]
        if layout.is_complex:
            entries, sizes = np.concatenate([2 * entries, 2 * entries + 1]), np.tile(sizes, 2)
        starts = np.concatenate([[0], sizes.cumsum()])
        return Kernel(Kind.TIED, project_tied, layout, entries, starts, len(sizes), exact=True)
