"""The faces of the sets that linear constraints describe."""

from typing import Any

import numpy as np

from crmfast._gradients.face import Face, Force, flattened, peaks, times, times_transposed
from crmfast._util import linear, matrices
from crmfast._util.sums import EPSILON
from crmfast._util.types import Array
from crmfast.sets._batched import take


def _share(name: str, at_lower: Array, at_upper: Array, push: Array) -> Array:
    """How much of a gradient goes to this bound. Where both are met, that is the one which the point pushes against."""
    sign = np.sign(push) if name == "upper" else -np.sign(push)
    return np.where(at_lower & at_upper, (1 + sign) / 2, at_upper if name == "upper" else at_lower)


def _unit_rows(matrix: Any) -> tuple[Any, Array]:
    """For a real stack or sparse matrix: its unit rows, and a stack of the reciprocals of their lengths."""
    if not matrices.is_sparse(matrix):
        return linear.unit_rows(matrix, 1.0)
    sizes, exponents = matrices.row_sizes(matrix)
    entries = np.ldexp(matrix.data, -matrices.spread(matrix, exponents)) / matrices.spread(matrix, sizes)
    return matrices.with_data(matrix, entries), np.ldexp(1 / sizes, -exponents)[None]


def _realified(matrix: Any) -> Any:
    """`linear.realify`, also for a stack."""
    if matrices.is_sparse(matrix):
        return linear.realify(matrix)
    rows = np.stack([matrix.conj() + 0j, 1j * matrix.conj()], axis=2)
    return flattened(rows.reshape(len(matrix), -1, matrix.shape[2]), 2)


class PointFace(Face):
    """A set of one point."""

    tilted_by = ()

    def locate(self, x: Array, near: Array) -> None:
        self.pinned = np.ones((1, x.shape[1]), bool)


class FixedFace(Face):
    tilted_by = ("mask",)

    def locate(self, x: Array, near: Array) -> None:
        self.pinned = self.part.per_real(self.part.stack("mask", self.rows))


class BoxFace(Face):
    parameters = "lower", "upper"

    def locate(self, x: Array, near: Array) -> None:
        self.at_lower = x - self.part.points("lower", self.rows) <= near
        self.at_upper = self.part.points("upper", self.rows) - x <= near
        self.pinned = self.at_lower | self.at_upper

    def gradient(self, name: str, push: Force, pull: Force, v: Array) -> Array:
        return self.part.shaped(pull.pins * _share(name, self.at_lower, self.at_upper, push.pins))


class SimplexFace(Face):
    parameters = ("total",)

    def locate(self, x: Array, near: Array) -> None:
        self.pinned, self.scale = x <= near, x.shape[1] ** -0.5
        self.set_normal(np.full((1, x.shape[1]), self.scale), np.ones((1, 1), bool))

    def gradient(self, name: str, push: Force, pull: Force, v: Array) -> Array:
        """From a total of 0, the entry that is pushed hardest would rise."""
        first = np.take_along_axis(pull.pins, push.pins.argmax(axis=1)[:, None], axis=1)
        return np.where(self.pinned.all(axis=1, keepdims=True), first, self.scale * pull.weights)[:, 0]


class HyperplaneFace(Face):
    parameters = "normal", "offset"
    tilted_by: Any = ("normal",)

    def locate(self, x: Array, near: Array) -> None:
        normal, scales = _unit_rows(self.part.points("normal", self.rows))
        self.scales = scales[:, None]
        self.set_normal(normal, np.ones((1, 1), bool))

    def gradient(self, name: str, push: Force, pull: Force, v: Array) -> Array:
        if name == "offset":
            return np.asarray(self.scales * pull.weights)[:, 0]
        return self.part.shaped(-self.scales * (push.weights * v + pull.weights * self.x))


class HalfspaceFace(HyperplaneFace):
    tilted_by = None

    def locate(self, x: Array, near: Array) -> None:
        super().locate(x, near)
        self.active = self.scales * self.part.column("offset", self.rows) - times(self.normals, x) <= near


class AffineFace(Face):
    parameters: Any = "matrix", "rhs"
    tilted_by: Any = ("matrix",)

    def locate(self, x: Array, near: Array) -> None:
        is_complex = self.part.layout.is_complex
        self.normals, self.scales = self.part.derived(
            "matrix", self.rows, lambda matrix: _unit_rows(_realified(matrix) if is_complex else matrix)
        )
        self.active = np.ones((1, self.scales.shape[1]), bool)

    def gradient(self, name: str, push: Force, pull: Force, v: Array) -> Array:
        stacks = self.scales * push.weights, self.scales * pull.weights, v, self.x
        pushes, pulls, v, x = map(self.part.entries, stacks)
        if name != "matrix":
            return pulls
        if self.part.is_batched(name):
            return np.asarray(np.stack([pushes, pulls], axis=2) @ -np.stack([v, x], axis=1).conj())
        return np.asarray(-(pushes.T @ v.conj() + pulls.T @ x.conj()))[None]


class PolyhedronFace(AffineFace):
    parameters = "matrix", "lower", "upper"
    tilted_by = None

    def locate(self, x: Array, near: Array) -> None:
        super().locate(x, near)
        levels = times(self.normals, x)
        self.at_lower = levels - self.scales * self.part.column("lower", self.rows) <= near
        self.at_upper = self.scales * self.part.column("upper", self.rows) - levels <= near
        self.active = self.at_lower | self.at_upper

    def gradient(self, name: str, push: Force, pull: Force, v: Array) -> Array:
        found = super().gradient(name, push, pull, v)
        return found if name == "matrix" else found * _share(name, self.at_lower, self.at_upper, push.weights)


class DiagonalFace(Face):
    tilted_by = ()

    def locate(self, x: Array, near: Array) -> None:
        def across(v: Array) -> Array:
            blocks = v.reshape(len(v), self.part.arguments["copies"], -1)
            return np.asarray(blocks - blocks.mean(axis=1, keepdims=True)).reshape(v.shape)

        self.across = across


class TiedFace(Face):
    tilted_by = ()

    def _groups(self, labels: Array) -> tuple[Array, Array, Array]:
        """Each entry's group, the entries in the order of their groups, and the size of each group."""
        _, groups, sizes = np.unique(labels.ravel(), return_inverse=True, return_counts=True)
        return groups, np.argsort(groups, kind="stable"), sizes

    def locate(self, x: Array, near: Array) -> None:
        groups, order, sizes = self.part.derived("labels", self.rows, self._groups)

        def across(v: Array) -> Array:
            entries = self.part.entries(v)
            means = np.add.reduceat(entries[:, order], sizes.cumsum() - sizes, axis=1) / sizes
            return flattened(entries - means[:, groups])

        self.across = across


class SubspaceFace(Face):
    tilted_by = ("basis",)

    def _orthonormal(self, basis: Array) -> Array:
        """Rows that span the same, with zeros in the place of dependent ones."""
        rows = basis.reshape(*basis.shape[:2], -1)
        rows = _unit_rows(_realified(rows.conj()) if self.part.layout.is_complex else rows)[0]
        _, values, along = np.linalg.svd(rows, full_matrices=False)
        return np.asarray(along * (values > 4 * EPSILON * max(rows.shape[1:]) * values[:, :1])[:, :, None])

    def locate(self, x: Array, near: Array) -> None:
        along = self.part.derived("basis", self.rows, self._orthonormal)
        self.across = lambda v: v - times_transposed(along, times(along, v))


class ProjectedFace(Face):
    """Any other affine set. The differences of its projection are exact, but it takes one row at a time."""

    def locate(self, x: Array, near: Array) -> None:
        entry, layout = self.part.entry, self.part.layout
        kernels = [take(entry, self.rows.start + i)._kernel(layout) for i in range(len(x))]
        feet = np.array([kernel.project(np.zeros(layout.n)) for kernel in kernels])

        def across(v: Array) -> Array:
            scale = peaks(feet) / peaks(v)
            moved = np.array([kernel.project(row) for kernel, row in zip(kernels, scale * v, strict=True)])
            return np.asarray(v - (moved - feet) / scale)

        self.across = across
