"""The errors of the caller's functions: which of them mean "undefined here", and those that C code cannot pass on."""

import math
import opcode
import sys
import threading
from collections.abc import Callable
from functools import cache
from types import CodeType
from typing import Any


def _wording(error: Exception) -> str:
    return str(error).partition(", got")[0]


@cache
def _domain_errors() -> set[str]:
    """They are plain ValueErrors whose words vary with the function and with Python's version, so they are provoked."""
    calls: list[tuple[Any, ...]] = [
        (math.sqrt, -1.0), (math.log, 0.0), (math.log, 0), (math.log1p, -1.0), (math.acos, 2.0), (math.acosh, 0.0),
        (math.atanh, 1.0), (math.pow, -1.0, 0.5), (math.sin, math.inf), (math.gamma, 0.0), (math.lgamma, 0.0),
        (math.fmod, 1.0, 0.0), (math.floor, math.nan), (math.fsum, [math.inf, -math.inf]), (math.factorial, -1),
        (math.isqrt, -1), (math.comb, -1, 0), (math.comb, 0, -1),
    ]  # fmt: skip
    if sys.version_info >= (3, 13):
        calls.append((math.fma, math.inf, 0.0, 0.0))
    found = set()
    for function, *arguments in calls:
        try:
            function(*arguments)
        except ValueError as error:
            found.add(_wording(error))
    return found


def raised_by(error: Exception) -> CodeType | None:
    """The code whose ``raise`` statement the error comes from. None if it comes from an operator or a C function."""
    place = error.__traceback__
    while place is not None and place.tb_next is not None:
        place = place.tb_next
    if place is None:
        return None
    code = place.tb_frame.f_code
    return code if code.co_code[place.tb_lasti :][:1] == bytes([opcode.opmap["RAISE_VARARGS"]]) else None


def means_undefined(error: Exception) -> bool:
    """Whether Python has raised it where NumPy would give NaN or an infinity."""
    if isinstance(error, ArithmeticError):
        return True
    return type(error) is ValueError and _wording(error) in _domain_errors() and raised_by(error) is None


class Listener:
    """Stands in for ``sys.unraisablehook``, through which a Numba cfunc reports its exception before it returns 0.

    It is no context manager, since Ctrl-C could strike as ``__exit__`` begins and leave it in place.
    """

    lock = threading.RLock()  # the hook belongs to the whole process
    error: BaseException | None = None

    def __init__(self) -> None:
        self.thread, self.usual = threading.get_ident(), sys.unraisablehook

    def __call__(self, report: Any) -> None:
        if threading.get_ident() == self.thread and report.exc_value is not None:
            self.error = report.exc_value
        else:
            self.usual(report)


def overhear(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a C function, and raise the exception that it reports. The twin of `_raises` in _simd/calls.pxd."""
    with Listener.lock:
        listener = Listener()
        try:
            sys.unraisablehook = listener
            result = function(*arguments)
        finally:
            sys.unraisablehook = listener.usual
    if listener.error is not None:
        raise listener.error
    return result
