"""Compiled functions from elsewhere: Numba cfuncs, ctypes functions, capsules and ``scipy.LowLevelCallable``."""

import ctypes
import re
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple, NoReturn

PROJECTION = "int (const double *, double *, Py_ssize_t, void *)"

# Every spelling of an integer as wide as a pointer.
_SIZES = {"Py_ssize_t", "ssize_t", "intptr_t", "npy_intp", "ptrdiff_t"} | {
    name
    for name, kind in (("long", ctypes.c_long), ("longlong", ctypes.c_longlong), ("int64_t", ctypes.c_int64))
    if ctypes.sizeof(kind) == ctypes.sizeof(ctypes.c_ssize_t)
}
_FUNCTION_POINTER: Any = ctypes.CFUNCTYPE(None).__base__
_NEEDS_GIL = 4  # the flag of ctypes.PYFUNCTYPE, and of the functions of a PyDLL


class Native(NamedTuple):
    """A C function: its address, its data's (0 for none), and which of the allowed signatures it has."""

    address: int
    data: int
    signature: str


class Plugin:
    """A C function that came through the C interface, with the object that keeps its data alive."""

    def __init__(self, address: int, data: int, owner: object) -> None:
        self.address, self.data, self.owner = address, data, owner

    def __reduce__(self) -> NoReturn:
        raise TypeError("cannot pickle a C function: its address means nothing in another process")

    def __repr__(self) -> str:
        return f"<C function at {self.address:#x}>"


def _ctypes_name(kind: Any) -> str:
    if kind is None:
        return "void"
    if not isinstance(kind, type):  # ctypes also takes converters
        return repr(kind)
    if issubclass(kind, ctypes._Pointer):
        return _ctypes_name(kind._type_) + " *"
    return "void *" if kind is ctypes.c_void_p else str(kind.__name__).removeprefix("c_")


@cache
def _types(signature: str) -> list[str]:
    """The result and the arguments, without const, spaces and the arguments' names."""
    types = []
    for part in re.split(r"[(,)]", signature):
        words = [word for word in re.findall(r"\w+|\S", part) if word != "const"]
        if len(words) > 1 and words[-1] not in ("*", "int", "long", "double"):
            del words[-1]
        kind = "".join(words)
        kind = "int" if kind == "int32_t" else kind.replace("longint", "long")
        types.append("size" if kind in _SIZES or (kind == "int" and ctypes.sizeof(ctypes.c_ssize_t) == 4) else kind)
    return types


def _open_capsule(capsule: object) -> tuple[str, int, int]:
    """Its name, pointer and context."""

    def call(name: str, result: Any, *more: Any) -> Any:
        return ctypes.PYFUNCTYPE(result, ctypes.py_object, *more)((name, ctypes.pythonapi))

    name = call("PyCapsule_GetName", ctypes.c_char_p)(capsule)
    address = call("PyCapsule_GetPointer", ctypes.c_void_p, ctypes.c_char_p)(capsule, name)
    context = call("PyCapsule_GetContext", ctypes.c_void_p)(capsule)
    return (name or b"(none)").decode(errors="replace"), address, context or 0


def _capsule_of(thing: Any) -> object | None:
    if isinstance(thing, tuple) and hasattr(thing, "user_data"):  # a LowLevelCallable, which refuses to be indexed
        thing = next(tuple.__iter__(thing), None)
    return thing if type(thing).__name__ == "PyCapsule" else None


def is_capsule(thing: object) -> bool:
    """Whether it is a capsule or a ``LowLevelCallable``: the compiled functions that Python cannot call."""
    return _capsule_of(thing) is not None


def native(name: str, function: Any, signatures: Sequence[str]) -> Native | None:
    """The C function behind ``function``, or None if there is none. The caller must keep ``function`` alive."""
    advice = ""
    if isinstance(function, Plugin):
        found, address, data = PROJECTION, function.address, function.data
    elif (capsule := _capsule_of(function)) is not None:
        found, address, data = _open_capsule(capsule)
    else:
        pointer = function.ctypes if hasattr(function, "address") and hasattr(function, "ctypes") else function
        if not isinstance(pointer, _FUNCTION_POINTER):
            return None
        if getattr(pointer, "_flags_", 0) & _NEEDS_GIL:
            raise TypeError(f"{name} needs the GIL, but would be called without it; use CFUNCTYPE or CDLL")
        found = f"{_ctypes_name(pointer.restype)} ({', '.join(map(_ctypes_name, pointer.argtypes or ()))})"
        address, data = ctypes.cast(pointer, ctypes.c_void_p).value or 0, 0
        advice = "" if pointer.argtypes else "; set its argtypes and restype"
    if not address:
        raise ValueError(f"{name} is a null function pointer")
    for signature in signatures:
        if _types(found) == _types(signature):
            return Native(address, data, signature)
    raise TypeError(f"{name} has the C signature {found}, but must have {' or '.join(signatures)}{advice}")
