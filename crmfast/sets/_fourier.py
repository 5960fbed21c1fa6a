"""The set of given Fourier magnitudes."""

import math
from typing import Any, NamedTuple

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout, Misfit
from crmfast._util.sums import deliver
from crmfast._util.types import Array, ArrayLike, Projection, Vector
from crmfast.sets._custom import flat_python_kernel
from crmfast.sets._entrywise import read_mask, read_moduli

UNKNOWN = -1.0
ROUNDING = 1e-5  # of the largest modulus: a transform in single precision leaves some 1e-7
NOISE = 2.0**-51  # a coefficient up to this times the point's norm has no phase but what rounding gave it


def mirrored(spectrum: Array) -> Array:
    """The entries at the negatives of the frequencies."""
    return np.roll(np.flip(spectrum), 1, tuple(range(spectrum.ndim))) if spectrum.ndim else spectrum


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
class FourierMagnitudes(Set):
    """The points with ``abs(fftn(x, norm="ortho")) == moduli`` where ``known`` is true, or everywhere by default.

    The projection keeps each phase and resets the modulus; a coefficient that is zero up to rounding becomes positive.
    Real points stay real. Their moduli at k and -k are equal, so knowing one fixes the other. Two that differ are
    averaged if by at most 1e-5 of the largest, and else are an error. Unknown moduli are ignored and may be NaN.
    """

    moduli: Array
    known: Array | None

    def __init__(self, moduli: ArrayLike, known: ArrayLike | None = None) -> None:
        if known is not None:
            known, moduli = read_mask("known", known), checks.numbers("moduli", moduli)
            if known.shape != moduli.shape:
                hint = "; its transpose would fit" if known.shape == moduli.shape[::-1] else ""
                raise ValueError(f"known has shape {known.shape}, but moduli has shape {moduli.shape}{hint}")
            moduli = np.where(known, moduli, 0)
        moduli = read_moduli(moduli)
        self.is_convex = self.is_affine = not moduli.any()
        self._define(moduli=moduli, known=known)

    def _make_kernel(self, layout: Layout) -> Kernel:
        if self.moduli.shape != layout.shape:
            raise Misfit(f"its moduli have shape {self.moduli.shape}")
        moduli = self.moduli if self.known is None else np.where(self.known, self.moduli, UNKNOWN)
        moduli = np.atleast_1d((moduli if layout.is_complex else _symmetric(moduli)).squeeze())
        rescaler, cost = Rescaler(layout, moduli), 10.0 * layout.n * math.log2(layout.n) + 200.0
        tables = _tables(moduli, layout.is_complex)
        if tables is None:
            return flat_python_kernel(layout, rescaler, cost=10 * cost + 5e4, condition=1.0)
        work = 2 * (8 * tables.shape[0] + tables.moduli.size)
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


class _Tables(NamedTuple):
    """What _kernels/fourier.pxd needs. A banded array has the axes: band of 8 frequencies, column, frequency."""

    shape: Array  # two axes or more
    sizes: Array  # columns, frequencies kept of the first axis, further axes, roots, and whether there are twists
    place: Array
    mirrors: Array  # for the first frequency and the middle one: the column that holds the negative of each column's
    roots: Array
    moduli: Array  # banded, and divided by the root of their number
    twists: Array  # banded: the factors that make a vector's transform from that of the matrix it is folded into


def _tables(moduli: Array, is_complex: bool) -> _Tables | None:
    """The tables for these moduli, or None if the compiled transform does not serve their shape."""
    n, folded = moduli.size, moduli.ndim == 1
    if n & (n - 1) or n < 32:
        return None
    if folded:
        rows = min(1 << n.bit_length() // 2, n // 16)
        frequency: Array = np.arange(n).reshape(-1, rows).T
    else:
        frequency = np.arange(n).reshape(moduli.shape)
    shape = frequency.shape
    rows, columns = shape[0], n // shape[0]
    if columns < (8 if is_complex else 16):
        return None
    kept = rows if is_complex else rows // 2 + 1
    frequency = frequency[np.ix_(np.arange(kept), *map(_bit_reversal, shape[1:]))].reshape(kept, columns)
    column_of = np.zeros(n, np.intp)
    column_of[frequency] = np.arange(columns)
    negatives = mirrored(np.arange(n).reshape(moduli.shape)).ravel()[frequency[[0, rows // 2]]]
    twists = _roots(np.outer(np.arange(kept), np.arange(columns)), n) if folded else np.ones((1, 1), complex)
    wanted = moduli.ravel()[frequency]
    return _Tables(
        np.array(shape),
        np.array([columns, kept, len(shape) - 1, max(shape), folded]),
        _bit_reversal(rows),
        column_of[negatives],
        _roots(np.arange(max(shape)), max(shape)).view(float),
        _banded(np.where(wanted < 0, UNKNOWN, wanted / math.sqrt(n))),
        _banded(twists).view(float),
    )


def _bit_reversal(n: int) -> Array:
    order = np.zeros(1, np.intp)
    while order.size < n:
        order = np.concatenate([2 * order, 2 * order + 1])
    return order


def _banded(table: Array) -> Array:
    padded = np.pad(table, ((0, -len(table) % 8), (0, 0)))
    return padded.reshape(-1, 8, table.shape[1]).transpose(0, 2, 1).ravel()


def _roots(powers: Array, n: int) -> Array:
    """exp(-2πi powers / n). The angle is first brought within π/4 of an axis, where it is accurate.

    Horner's rule takes the place of NumPy's sine, whose last bit depends on the processor.
    """
    quarters = (8 * powers + n) // (2 * n)
    angle = (4 * powers - quarters * n) * (0.5 * math.pi / n)
    cosine = sine = np.ones(powers.shape)
    for k in range(18, 0, -2):
        cosine, sine = 1 - angle * angle / (k * (k - 1)) * cosine, 1 - angle * angle / (k * (k + 1)) * sine
    roots: Array = (cosine - 1j * (angle * sine)) * np.array([1, -1j, -1, 1j])[quarters % 4]
    return roots
