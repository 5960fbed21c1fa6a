"""The caller's real functions and gradients, in Python or compiled, as kernels and their twins call them."""

import ctypes
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from crmfast._functions.errors import Listener, means_undefined, overhear, raised_by
from crmfast._runtime.kernel import Borrowed
from crmfast._util import checks
from crmfast._util.layout import Layout, Misfit
from crmfast._util.native import native
from crmfast._util.types import Array

# A function's kind is its place here plus 3. The kinds below that are ABSENT, ON_FLOAT and ON_ARRAY: see calls.pxd.
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "double (double)": (ctypes.c_double, ctypes.c_double),
    "double (double, void *)": (ctypes.c_double, ctypes.c_double, ctypes.c_void_p),
    "double (int, double *)": (ctypes.c_double, ctypes.c_int, ctypes.c_void_p),
    "double (int, double *, void *)": (ctypes.c_double, ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p),
    "int (const double *, double *, Py_ssize_t, void *)": (
        ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_void_p,
    ),
}  # fmt: skip
ABSENT, ON_FLOAT, ON_ARRAY, C_FLOAT, C_FLOAT_DATA, C_ARRAY, C_ARRAY_DATA, C_GRADIENT = range(8)


def real(name: str, value: object) -> float:
    """What the function ``name`` returned, as one real number. It may be NaN or infinite."""
    if isinstance(value, float):
        return value
    held = checks.numbers(f"the result of {name}", value)
    if held.dtype.kind == "c":
        raise TypeError(f"{name} returned the complex number {value}; it must be real, or NaN where it is undefined")
    if held.size != 1:
        raise ValueError(f"{name} returned shape {held.shape}; it must return one number")
    return float(held.item())


class Function:
    """A function for points of one layout, which is None if it takes a float. ``source`` may be None too.

    A ``partial`` function is called at points of a search's choosing, so an error that `means_undefined` counts as NaN.
    A kernel takes ``table`` as a `Callee`. A twin calls ``value`` or ``gradient``.
    """

    __slots__ = ("address", "data", "is_gradient", "kind", "layout", "name", "partial", "source")
    listener = Listener  # for the core, which imports nothing

    def __init__(
        self, name: str, source: Any, layout: Layout | None, *, gradient: bool = False, partial: bool = False
    ) -> None:
        self.name, self.source, self.layout, self.partial, self.address, self.data = name, source, layout, partial, 0, 0
        self.is_gradient = gradient
        found = check(name, source, gradient=gradient) if source is not None else None
        if found is None:
            self.kind = ABSENT if source is None else ON_FLOAT if layout is None else ON_ARRAY
            return
        self.kind = C_FLOAT + list(_SIGNATURES).index(found.signature)
        self.address, self.data = found.address, found.data
        n = 1 if layout is None else layout.n
        if n > 1 and (self.kind < C_ARRAY or (gradient and self.kind != C_GRADIENT)):
            raise Misfit(f"its {name} has the C signature {found.signature}, which is for one variable, not {n}")
        if n >= 2**31 and self.kind != C_GRADIENT:
            raise Misfit(f"its {name} counts the entries in a C int, which cannot hold {n}")

    @property
    def is_python(self) -> bool:
        return self.kind in (ON_FLOAT, ON_ARRAY)

    @property
    def fields(self) -> tuple[int, ...]:
        """Those of a `Callee`. Whatever keeps them must hold this object too."""
        layout = self.layout
        direct = layout is None or (len(layout.shape) == 1 and not layout.is_complex)
        address = self.address or id(self.source)
        doubtful = "numba" in sys.modules  # a bare pointer does not tell whether it is a cfunc's
        return self.kind, direct, doubtful, address, self.data, id(self)

    @property
    def table(self) -> Borrowed:
        return Borrowed(np.array(self.fields, np.uintp))

    def shaped(self, flat: Array) -> Any:
        return float(flat[0]) if self.layout is None else self.layout.points(flat)

    def number(self, value: object) -> float:
        return real(self.name, value)

    def entries(self, gradient: object) -> Array:
        """What a Python gradient returned, checked and flat."""
        layout = self.layout
        if layout is None or layout.n == 1:
            return np.array([self.number(gradient)])
        held = checks.numbers(f"the result of {self.name}", gradient)
        if held.dtype.kind == "c" and not layout.is_complex:
            raise TypeError(f"{self.name} returned complex numbers for a real point")
        if held.shape != layout.shape:
            raise ValueError(f"{self.name} returned shape {held.shape}, but must return shape {layout.shape}")
        return layout.flat(held)

    def is_undefined(self, error: Exception) -> bool:
        """Differences take a gradient's place in silence, so an error that it raises on purpose is passed on."""
        is_meant = self.is_gradient and raised_by(error) is getattr(self.source, "__code__", self)
        return self.partial and not is_meant and means_undefined(error)

    def insist(self, flat: Any) -> Any:
        """Let any error at this point through. For a function that was finite nowhere, it may say why."""
        return self._call(np.array(flat, np.float64, ndmin=1))

    def _call(self, point: Array) -> Any:
        if self.is_python:
            return self.source(self.shaped(point))
        return self._compiled(*((point[0],) if self.kind < C_ARRAY else (point.size, point.ctypes.data)))

    def _attempt(self, undefined: Any, call: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return call(*arguments)
        except (ArithmeticError, ValueError) as error:
            if not self.is_undefined(error):
                raise
        return undefined

    def failure(self, code: int) -> RuntimeError:
        return RuntimeError(f"{self.name}, a compiled function, failed with the code {code}")

    def _compiled(self, *arguments: Any) -> Any:
        types = list(_SIGNATURES.values())[self.kind - C_FLOAT]
        return overhear(ctypes.PYFUNCTYPE(*types)(self.address), *(*arguments, self.data)[: len(types) - 1])

    def value(self, flat: Any) -> np.float64:
        return np.float64(self.number(self._attempt(np.nan, self._call, np.array(flat, np.float64, ndmin=1))))

    def gradient(self, flat: Any) -> Array:
        point = np.array(flat, np.float64, ndmin=1)
        if self.is_python:
            return self.entries(self._attempt(self.shaped(point * np.nan), self._call, point)).copy()
        if self.kind != C_GRADIENT:
            return np.array([self.value(point)])
        out = np.full_like(point, np.nan)
        code = self._attempt(1, self._compiled, point.ctypes.data, out.ctypes.data, point.size)
        if code < 0:
            raise self.failure(code)
        return out * np.nan if code else out


class WhereReal(Function):
    """A function that is undefined where its value is complex, as ``t**0.5`` is below 0."""

    __slots__ = ()

    def number(self, value: object) -> float:
        return super().number(self._real(value))

    def entries(self, gradient: object) -> Array:
        return super().entries(self._real(gradient))

    def _real(self, result: object) -> Array:
        held = checks.numbers(f"the result of {self.name}", result)
        return np.full(held.shape, np.nan) if held.dtype.kind == "c" else held


def check(name: str, source: Any, *, gradient: bool = False) -> Any:
    """Refuse what cannot be called. Returns the `Native` function behind ``source``, or None."""
    if type(source) is type(check):
        return None
    found = native(name, source, list(_SIGNATURES)[: None if gradient else -1])
    if found is None:
        checks.function(name, source)
    return found
