"""Read the table of a study, which may have been through pandas, a CSV file or a spreadsheet."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from crmfast._util.types import Array

WHOLE = re.compile(r"^(-?\d+)\.0$")  # as an integer is written once its column has become one of floats
TRUTHS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}


def _columns(table: Any, wanted: list[str]) -> dict[str, list[Any]]:
    """Those that are wanted, and "start" if there is one."""
    table = list(table) if isinstance(table, Iterator) else table
    if isinstance(table, (list, tuple)) and all(isinstance(row, Mapping) for row in table):
        table = {name: [row.get(name) for row in table] for name in (table[0] if table else wanted)}
    if not hasattr(table, "keys"):
        raise TypeError(f"table must be a dict of columns, a DataFrame or a list of rows, not a {type(table).__name__}")
    names = list(table.keys())
    spelt = {str(name).strip().lower(): name for name in names} | {name: name for name in names}
    for name in wanted:
        if name not in spelt:
            raise ValueError(f"table has no column {name!r}; it has {', '.join(map(repr, names))}")
    given = {name: table[spelt[name]] for name in [*wanted, "start"] if name in spelt}
    columns = {name: list(cells.values() if isinstance(cells, Mapping) else cells) for name, cells in given.items()}
    for name, cells in columns.items():
        if len(cells) != (rows := len(columns["problem"])):
            raise ValueError(f"table[{name!r}] has {len(cells)} entries, but table['problem'] has {rows}")
    return columns


def _key(cell: Any) -> Any:
    """What a name has in common with all that pandas or a file makes of it. One that is missing is ""."""
    if cell is None or type(cell).__name__ == "NAType":
        return ""
    if isinstance(cell, numbers.Real) and cell != cell:
        return ""
    text = unicodedata.normalize("NFKC", str(cell)).strip()
    return WHOLE.sub(r"\1", text) if isinstance(cell, (str, tuple, numbers.Real)) else cell


def _truth(cell: Any, row: int) -> bool:
    if (truth := TRUTHS.get(str(cell).strip().lower())) is None:
        raise ValueError(f"table['success'] has {cell!r} in row {row}; each entry must be True or False")
    return truth


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return math.nan


def _cost(cell: Any, row: int, name: str) -> float:
    if not 0 <= (cost := _number(cell)) < math.inf:
        raise ValueError(f"table[{name!r}] has {cell!r} in row {row}; a solved run needs a finite cost of 0 or more")
    return cost


def read_costs(table: Any, cost: str) -> tuple[list[Any], Array]:
    """The methods, and for each the cost of every run: infinite if it failed or is missing."""
    columns = _columns(table, ["problem", "method", "success", cost])
    problems, starts = columns["problem"], columns.get("start", [0] * len(columns["problem"]))
    methods: dict[Any, tuple[int, Any]] = {}
    runs: dict[Any, int] = {}
    found: dict[tuple[int, int], int] = {}
    spent, is_numbered = [], any(math.isfinite(_number(start)) for start in starts)
    for row, (problem, start, method) in enumerate(zip(problems, starts, columns["method"], strict=True)):
        if _key(method) == "" and all(_key(columns[name][row]) == "" for name in ("problem", "success", cost)):
            continue  # a blank line
        if is_numbered and not math.isfinite(_number(start)):
            raise ValueError(f"table['start'] has {start!r} in row {row}, where other rows have numbers")
        spent.append(_cost(columns[cost][row], row, cost) if _truth(columns["success"][row], row) else math.inf)
        i = methods.setdefault(_key(method), (len(methods), method))[0]
        j = runs.setdefault((_key(problem), _key(start)), len(runs))
        if (first := found.setdefault((i, j), row)) != row:
            raise ValueError(
                f"table has problem {problem!r}, start {start!r} and method {method!r} in rows {first} and {row}; let "
                "the columns 'problem' and 'start' tell the runs apart, or keep one row for each"
            )
    if not found:
        raise ValueError("table has no rows")
    costs = np.full((len(methods), len(runs)), np.inf)
    costs[tuple(zip(*found, strict=True))] = spent
    return [label for _, label in methods.values()], costs
