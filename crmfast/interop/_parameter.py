"""What ``make_sets`` gets in the place of a layer's parameter. It has no value, so no use of it can go unnoticed."""

from typing import Any, NoReturn

from crmfast.sets._batched import Pending

_OPERATORS = "add sub mul matmul truediv floordiv mod divmod pow and or xor lshift rshift"
_OTHER_USES = (
    "neg pos abs invert lt le eq ne gt ge bool int float complex index round trunc floor ceil len iter contains "
    "getitem setitem array array_ufunc array_function reduce_ex"
)


class Misuse(TypeError, AttributeError):
    """It is an AttributeError too, so that ``hasattr`` works."""


def misuse(which: str = "a parameter") -> Misuse:
    return Misuse(
        f"make_sets must hand {which} to a set unchanged, as a whole argument or inside Batched, or its gradient would "
        "be lost; do the arithmetic before the call, and pass the result to the layer"
    )


def _refuse(self: Any, *_: Any, **__: Any) -> NoReturn:
    raise misuse(self._label)


class _NoValue:
    """Every use is refused."""

    __slots__ = ()

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        _refuse(self)

    @classmethod
    def __torch_function__(cls, *_: Any, **__: Any) -> NoReturn:
        raise misuse()


for _name in [*_OTHER_USES.split(), *(side + name for name in _OPERATORS.split() for side in ("", "r"))]:
    setattr(_NoValue, f"__{_name}__", _refuse)


class _Rows(_NoValue):
    """Only its length is known, which is all that a set reads before it has values."""

    def __init__(self, count: int, label: str) -> None:
        self._count, self._label = count, label

    def __len__(self) -> int:
        return self._count


class LayerParameter(_NoValue, Pending):
    """Parameter ``_number`` of a layer that is called on so many rows, as it is or inside `Batched`."""

    _number: int
    _label: str
    _is_batched: bool

    @staticmethod
    def _make(number: int, label: str, rows: int, is_batched: bool = False) -> "LayerParameter":
        made = LayerParameter(_Rows(rows, label))
        made._number, made._label, made._is_batched = number, label, is_batched
        return made

    def _batched(self) -> "LayerParameter":
        if self._is_batched:
            raise TypeError(f"{self._label} is Batched already; a batch has one axis of problems")
        return self._make(self._number, self._label, len(self.array), True)

    def __repr__(self) -> str:
        return f"Batched(<{self._label}>)" if self._is_batched else f"<{self._label}>"
