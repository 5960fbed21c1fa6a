"""The face of a `Preimage`, from those of its set in the image."""

from collections.abc import Callable
from typing import Any

import numpy as np

from crmfast._gradients.face import Face, Force, times, times_transposed
from crmfast._gradients.tangents import Hessian, Tangents
from crmfast._util.types import Array
from crmfast.sets._batched import take


class MappedFace(Face):
    """Its normals are the adjoint's products with those of the ``inner`` faces, whose multipliers are ``across``."""

    def locate(self, x: Array, near: Array) -> None:
        from crmfast._gradients.adjoint import face_of, parts_of

        entry: Any = self.part.entry
        numbers = range(self.rows.start, self.rows.start + (len(x) if self.part.is_batched("operator") else 1))
        self.maps = [take(entry, i)._map(self.part.layout) for i in numbers]
        self.norms, self.width = np.array([[linear.norm] for linear in self.maps]), self.maps[0].image.n
        parts = list(parts_of([entry.set], self.maps[0].image))
        image, near = self.forth(x), near * np.maximum(self.norms, 1)
        faces = [face_of(part.entry)(part, self.rows, image[:, part.columns], near) for part in parts]
        self.inner = Tangents(faces, *image.shape)
        self.is_curved, self.turn = any(face.is_curved for face in faces), self.inner.blur / 8

        def across(v: Array) -> Array:
            image = self.forth(v) / self.norms
            return np.asarray(image - self.inner.project(image))

        self.across = across

    def forth(self, v: Array) -> Array:
        if len(self.maps) == 1 and self.maps[0].matrix is not None:
            return times(self.maps[0].matrix, v)
        return np.array([self.maps[i % len(self.maps)].forth(np.ascontiguousarray(row)) for i, row in enumerate(v)])

    def back(self, y: Array) -> Array:
        if len(self.maps) == 1 and self.maps[0].matrix is not None:
            return times_transposed(self.maps[0].matrix, y)
        return np.array([self.maps[i % len(self.maps)].back(np.ascontiguousarray(row)) for i, row in enumerate(y)])

    def spanned(self, weights: Array) -> Array:
        return self.back(weights / self.norms)

    def shares(self, force: Force) -> list[Force]:
        """What each inner face has of it."""
        return self.inner.split(force.across / self.norms)[1]

    def bend(self, push: Force) -> Callable[[Array], Array]:
        hessian = Hessian(self.inner.faces, self.shares(push))
        return lambda v: self.back(hessian.bent(self.forth(v)))
