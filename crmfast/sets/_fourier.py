"""The set of given Fourier magnitudes."""

import math
from typing import Any, ClassVar

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout, Misfit
from crmfast._util.sums import deliver
from crmfast._util.types import Array, ArrayLike, Projection, Vector
from crmfast.sets._batched import Batchable, Batched, by_row, define, flags, nonnegative
from crmfast.sets._custom import flat_python_kernel
from crmfast.sets._entrywise import read_mask, read_moduli
from crmfast.sets._fourier_tables import UNKNOWN, WIDTH, make_tables, mirrored

ROUNDING = 1e-5  # of the largest modulus: a transform in single precision leaves some 1e-7
NOISE = 2.0**-51  # a coefficient up to this times the point's norm has no phase but what rounding gave it


class Rescaler:
    """Projects flat points by ``numpy.fft``.

    ``moduli`` is negative where it is unknown, and symmetric if points are real.
    """

    def __init__(self, layout: Layout, moduli: Array) -> None:
        self.layout, self.shape, self.axes = layout, moduli.shape, tuple(range(moduli.ndim))
        self.moduli = moduli if layout.is_complex else moduli[..., : moduli.shape[-1] // 2 + 1].copy()
        self.unknown = np.nonzero(self.moduli < 0)
        # The columns of a real transform that hold both a frequency and its negative, and where the negatives lie.
        columns = [0] if moduli.shape[-1] % 2 else [0, moduli.shape[-1] // 2]
        places = np.arange(self.moduli.size).reshape(self.moduli.shape)
        self.paired = np.concatenate([places[..., column].ravel() for column in columns])
        self.partners = np.concatenate([mirrored(places[..., column]).ravel() for column in columns])

    def __call__(self, flat: Array) -> Array:
        with np.errstate(all="ignore"):
            square = np.einsum("i,i", flat, flat)
            if 2.0**-400 < square < 2.0**400:
                return self._project(flat, math.sqrt(square), 1.0)
            scale = 2.0 ** -min(max(math.frexp(np.abs(flat).max())[1], -1022), 1022)
            return self._project(scale * flat, float(np.linalg.norm(scale * flat)), scale)

    def _project(self, flat: Array, size: float, scale: float) -> Array:
        point: Array = flat.view(self.layout.dtype).reshape(self.shape)
        spectrum = np.ascontiguousarray((np.fft.fftn if self.layout.is_complex else np.fft.rfftn)(point, norm="ortho"))
        if not self.layout.is_complex:
            entries = spectrum.reshape(-1)
            entries[self.paired] = 0.5 * (entries[self.paired] + entries[self.partners].conj())
        free, sizes = spectrum[self.unknown], np.abs(spectrum)
        if sizes.min() <= NOISE * size:
            zero = sizes <= NOISE * size
            spectrum[zero] = sizes[zero] = 1
        spectrum *= np.reciprocal(sizes, out=sizes)
        spectrum *= self.moduli
        spectrum[self.unknown] = free * (1 / scale)
        inverse = np.fft.ifftn if self.layout.is_complex else np.fft.irfftn
        return self.layout.flat(inverse(spectrum, self.shape, self.axes, norm="ortho"))


def project_fourier(x: Vector, *arguments: Any) -> Projection:
    """By the last argument, a `Rescaler`, which rounds differently from the compiled transform and its tables."""
    return deliver(x, arguments[-1](x))


@public
class FourierMagnitudes(Set, Batchable):
    """The points with ``abs(fftn(x, norm="ortho")) == moduli`` where ``known`` is true, or everywhere by default.

    The projection keeps each phase and resets the modulus; a coefficient that is zero up to rounding becomes positive.
    Real points stay real. Their moduli at k and -k are equal, so knowing one fixes the other. Two that differ are
    averaged if by at most 1e-5 of the largest, and else are an error. Unknown moduli are ignored and may be NaN.
    """

    moduli: Array
    known: Array | None
    _masked = "known", "moduli"
    _batchable: ClassVar = {"moduli": None, "known": flags}

    def __init__(self, moduli: ArrayLike | Batched, known: ArrayLike | Batched | None = None) -> None:
        if checks.any_batched(moduli, known):
            return define(self, ["moduli"], moduli=moduli, known=known)
        if known is not None:
            known, moduli = read_mask("known", known), checks.numbers("moduli", moduli)
            if known.shape != moduli.shape:
                hint = "; its transpose would fit" if known.shape == moduli.shape[::-1] else ""
                raise ValueError(f"known has shape {known.shape}, but moduli has shape {moduli.shape}{hint}")
            moduli = np.where(known, moduli, 0)
        moduli = read_moduli(moduli)
        self.is_convex = self.is_affine = not moduli.any()
        self._define(moduli=moduli, known=known)

    @staticmethod
    def _suspects(moduli: Array, known: Array | None) -> Array:
        return by_row(~nonnegative(moduli) & (known is None or known != 0))

    @staticmethod
    def _flat_rows(moduli: Array, known: Array | None) -> Array:
        return ~by_row((moduli != 0) & (known is None or known != 0))

    def _make_kernel(self, layout: Layout) -> Kernel:
        if self.moduli.shape != layout.shape:
            raise Misfit(f"its moduli have shape {self.moduli.shape}")
        moduli = self.moduli if self.known is None else np.where(self.known, self.moduli, UNKNOWN)
        moduli = np.atleast_1d((moduli if layout.is_complex else _symmetric(moduli)).squeeze())
        rescaler, cost = Rescaler(layout, moduli), 10.0 * layout.n * math.log2(layout.n) + 200.0
        tables = make_tables(moduli, layout.is_complex)
        if tables is None:
            return flat_python_kernel(layout, rescaler, cost=10 * cost + 5e4, condition=1.0)
        work = 2 * (WIDTH * tables.sizes[0] + tables.moduli.size)
        return Kernel(Kind.FOURIER, project_fourier, layout, *tables, rescaler, work=work, cost=cost, condition=1.0)


def _symmetric(moduli: Array) -> Array:
    """The moduli of a real point: each is also its mirror image's."""
    mirror = mirrored(moduli)
    both = (moduli >= 0) & (mirror >= 0)
    apart = np.where(both, abs(moduli - mirror), 0)
    if apart.max() > ROUNDING * abs(moduli.max()):
        index = np.unravel_index(int(apart.argmax()), apart.shape)
        here, there = (", ".join(str(sign * int(i)) for i in index) for sign in (1, -1))
        raise Misfit(
            f"moduli[{here}] is {moduli[index]} and moduli[{there}] is {mirror[index]}, but those of a real point are "
            "symmetric; average such pairs, undo any fftshift, or start from a complex point"
        )
    return np.where(both, np.minimum(moduli, mirror) + 0.5 * apart, np.maximum(moduli, mirror))
