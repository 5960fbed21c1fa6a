"""The space that is tangent to all faces, and the linear systems on it."""

import warnings
from collections.abc import Sequence

import numpy as np

from crmfast._gradients.face import Face, Force, dots, peaks, ratio, times_transposed
from crmfast._gradients.factors import factorise
from crmfast._util.types import Array

SHARPEST, BLURRIEST = 1e-13, 1e-4  # the range of the angle below which directions count as dependent


def _most_steps(n: int) -> int:
    return 200 + 20 * n


def _check_settled(excess: Array) -> None:
    """For the squared relative residuals of the rows on which conjugate gradients ran out of steps."""
    if (worst := float(np.sqrt(excess.max(initial=0.0)))) > 1e-6:
        warnings.warn(
            f"the gradient of a nearest point is inexact: its linear system keeps a relative residual of {worst:.1e}, "
            "as the sets meet at a very narrow angle or bend very unevenly",
            RuntimeWarning,
            stacklevel=1,
        )


class Hessian:
    """I + H, for the curved faces with their multipliers."""

    def __init__(self, faces: Sequence[Face], pushes: Sequence[Force]) -> None:
        self.bends, self.eases = [], []
        is_eased = np.zeros(1 + max((face.part.places.max() for face in faces), default=0), bool)
        for face, push in zip(faces, pushes, strict=True):
            if face.is_curved:
                self.bends.append((columns := face.part.columns, face.bend(push)))
                if not is_eased[columns].any() and (ease := face.ease(push)) is not None:  # they must not overlap
                    self.eases.append((columns, ease))
                    is_eased[columns] = True

    def times(self, v: Array) -> Array:
        return self.bent(v, v.copy())

    def bent(self, v: Array, onto: Array | None = None) -> Array:
        """The product with H alone, added to an array."""
        product = np.zeros_like(v) if onto is None else onto
        for columns, bend in self.bends:
            product[:, columns] += bend(v[:, columns])
        return product

    def ease(self, v: Array) -> Array:
        """The product with a positive definite matrix near the inverse."""
        product = v.copy()
        for columns, ease in self.eases:
            product[:, columns] = ease(v[:, columns])
        return product


class Tangents:
    """Pinned coordinates are dropped and listed normals are factored. Conjugate gradients see to the other spaces."""

    def __init__(self, faces: Sequence[Face], rows: int, n: int) -> None:
        self.faces, self.spaces = faces, [face for face in faces if face.across is not None]
        pinning = [face for face in faces if face.pinned is not None]
        self.holders = np.zeros((max([1, *(len(face.pinned) for face in pinning)]), n))  # of each coordinate
        for face in pinning:
            self.holders[:, face.part.columns] += face.pinned
        self.free, turn = self.holders == 0, np.zeros((rows, 1))
        for face in faces:
            np.maximum(turn, face.turn, out=turn)
        self.blur = np.clip(8 * turn, SHARPEST, BLURRIEST)
        self.factors = factorise([face for face in faces if face.normals is not None], self.free, self.blur)

    def _off_normals(self, z: Array) -> Array:
        return z * self.free if self.factors is None else self.factors.split(z * self.free)[0]

    def _off_spaces(self, z: Array) -> tuple[Array, list[Array]]:
        """The tangent part, and the part in each face's ``across``: least squares by CGLS, for all rows at once."""
        scale = peaks(z)
        rest, size = self._off_normals(z / scale), dots(z / scale, z / scale)
        found = [np.zeros((len(rest), face.width or face.part.layout.n)) for face in self.spaces]
        headings, square, is_going = found, np.ones_like(size), size > 0
        for _ in range(_most_steps(z.shape[1])):
            slopes = [face.across(rest[:, face.part.columns]) for face in self.spaces]
            earlier, square = square, np.sum([dots(slope, slope) for slope in slopes], axis=0)
            is_going &= square > self.blur * self.blur * size
            if not is_going.any():
                break
            keep, image = ratio(square, earlier, is_going), np.zeros_like(rest)
            headings = [slope + keep * heading for slope, heading in zip(slopes, headings, strict=True)]
            for face, heading in zip(self.spaces, headings, strict=True):
                image[:, face.part.columns] += face.spanned(heading)
            reach = dots(image := self._off_normals(image), image)
            is_going &= reach > 0
            step = ratio(square, reach, is_going)
            found = [own + step * heading for own, heading in zip(found, headings, strict=True)]
            rest = rest - step * image
        _check_settled(ratio(square, size, is_going))
        return scale * rest, [scale * own for own in found]

    def project(self, z: Array) -> Array:
        return self._off_spaces(z)[0] if self.spaces else self._off_normals(z)

    def split(self, z: Array) -> tuple[Array, list[Force]]:
        """The tangent part of vectors, and each face's share of the rest. Faces that pin one entry share it equally."""
        z, parts = z.copy(), self._off_spaces(z)[1] if self.spaces else []
        for face, part in zip(self.spaces, parts, strict=True):
            z[:, face.part.columns] -= face.spanned(part)
        tangent, packed = (z * self.free, None) if self.factors is None else self.factors.split(z * self.free)
        weights, first = [], 0
        for face in self.faces:
            m = 0 if face.normals is None else face.active.shape[1]
            weights.append(np.zeros((len(z), m)) if packed is None else packed[:, first : first + m])
            first += m
            if m and not self.free.all():
                z[:, face.part.columns] -= times_transposed(face.normals, weights[-1])
        z /= np.maximum(self.holders, 1)
        pins = [0.0 if face.pinned is None else z[:, face.part.columns] * face.pinned for face in self.faces]
        across = iter(parts)
        shares = zip(self.faces, pins, weights, strict=True)
        return tangent, [Force(own, weight, face.across and next(across)) for face, own, weight in shares]

    def solve(self, hessian: Hessian, g: Array) -> Array:
        """The tangent v for which (I + H) v - g is normal, by preconditioned conjugate gradients.

        Only the multipliers of dependent normals can make H negative. Such a row is taken to be flat.
        """
        scale = peaks(g)
        flat = rest = self.project(g / scale)
        v, heading, size = np.zeros_like(g), np.zeros_like(g), dots(flat, flat)
        square, is_going, is_flat = size, size > 0, np.zeros(size.shape, bool)
        floor = size * np.square(self.blur if self.spaces else SHARPEST)
        for _ in range(_most_steps(g.shape[1])):
            eased = self.project(hessian.ease(rest)) if hessian.eases else rest
            earlier, square = square, dots(rest, eased)
            is_going &= square > 0
            heading = eased + ratio(square, earlier, is_going) * heading
            reach = dots(image := hessian.times(heading), heading)
            is_flat |= is_going & ~(reach > 0.5 * dots(heading, heading))
            is_going &= ~is_flat
            step = ratio(square, reach, is_going)
            v, rest = v + step * heading, self.project(is_going * (rest - step * image))
            is_going &= dots(rest, rest) > floor
            if not is_going.any():
                break
        _check_settled(ratio(dots(rest, rest), size, is_going))
        return np.asarray(scale * np.where(is_flat, flat, v))
