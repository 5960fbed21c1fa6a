"""Find a feasible point of linear programs in MPS files: L <= Ax <= U and l <= x <= u. The objective is ignored.

    python examples/linear_program.py afiro.mps israel.mps
    python examples/linear_program.py --form slack afiro.mps

For a file that is proven infeasible, it lists the rows and bounds in conflict. It needs highspy, the extra "lp", to
read the files, and keeps the matrix sparse if SciPy is installed. The exit status is 0 if every file got a point that
violates nothing by more than 1e-6 in the file's own units, 1 if one did not, and 2 if one could not be read, or not
all of it. Bounds of 1e30 or more count as infinite.
"""

from __future__ import annotations

import argparse
import gzip
import re
import sys
import tempfile
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import crmfast as cf

ALLOWED = 1e-6
SECTIONS = "NAME", "OBJSENSE", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "QUADOBJ", "QMATRIX", "QSECTION", "ENDATA"
FIELDS = (1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, None)  # of a line in the fixed format
NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([de][-+]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
HARMLESS = re.compile("inconsistent bounds|with spaces|fixed format|Hessian|cost.*[Ii]nfinit")  # among HiGHS's warnings


class Constraints(NamedTuple):
    matrix: Any
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_relaxed: bool = False  # the file has integer variables
    row_names: Sequence[str] = ()
    column_names: Sequence[str] = ()

    def violation(self, x: np.ndarray) -> float:
        rows = self.matrix @ x
        excesses = self.row_lower - rows, rows - self.row_upper, self.lower - x, x - self.upper
        return float(np.concatenate(excesses).max(initial=0))


def check_mps(text: str, is_fixed: bool) -> None:
    """HiGHS takes a missing number for 0 and an unknown name in BOUNDS for a new column, and says nothing."""
    section, seen, rows, columns = "", set(), set(), set()
    for number, line in enumerate(text.splitlines(), 1):
        words = line.split()
        if not words or line[0] in "*\x1a" or "'MARKER'" in line:
            continue
        if section == "ENDATA":
            raise ValueError(f"line {number} comes after ENDATA")
        if words[0].upper() in SECTIONS and (len(words) == 1 or words[0] in ("NAME", "QSECTION")):
            seen.add(section := words[0].upper())
            continue
        if is_fixed:  # names may hold spaces
            words = [word for first, end in FIELDS if (word := line[first:end].strip())] or words
        if section == "ROWS":
            rows.add(words[-1])
        elif section == "BOUNDS":
            name, *values = (words[1:] if columns.intersection(words[1:2]) else words[2:]) or words[-1:]
            if name not in columns:
                raise ValueError(f"line {number} bounds {name!r}, which is not in COLUMNS")
            if not (values or words[0] in ("FR", "MI", "PL", "BV")) or not NUMBER.fullmatch(" ".join(values) or "0"):
                raise ValueError(f"line {number} must give one number as the bound of {name!r}")
        elif section in ("COLUMNS", "RHS", "RANGES"):
            if section == "COLUMNS":
                columns.add(words[0])
            pairs = words[1:] if section == "COLUMNS" or len(words) % 2 else words
            names, values = pairs[::2], pairs[1::2]
            if len(pairs) not in (2, 4) or not rows.issuperset(names) or not all(map(NUMBER.fullmatch, values)):
                raise ValueError(f"line {number} is {line.strip()!r}, but must pair names from ROWS with numbers")
    if "RHS" not in seen and any(name.upper().startswith("RHS") for name in columns):
        raise ValueError("it has a column named like a right-hand side, but no line RHS to begin that section")


def assemble(values: Any, rows: Any, columns: Any, shape: tuple[int, int], sparse: bool) -> Any:
    if sparse:
        with suppress(ImportError):
            from scipy.sparse import csr_array

            return csr_array((values, (rows, columns)), shape=shape, dtype=float)
    matrix = np.zeros(shape)
    matrix[rows, columns] = values
    return matrix


def read(path: Path, sparse: bool = False) -> Constraints:
    import highspy

    if not path.is_file():
        raise OSError("there is no such file")
    name, raw = path.name.lower(), path.read_bytes()
    text = (gzip.decompress(raw) if name.endswith(".gz") else raw).decode("utf-8-sig", "backslashreplace")
    kind = "lp" if name.removesuffix(".gz").endswith(".lp") else "mps"
    highs = highspy.Highs()
    for option, value in (("log_to_console", False), ("small_matrix_value", 1e-12), ("infinite_bound", 1e30)):
        highs.setOptionValue(option, value)
    with tempfile.TemporaryDirectory() as folder:  # HiGHS goes by the suffix, and Netlib's files have none
        (copy := Path(folder, f"model.{kind}")).write_bytes(text.encode())
        highs.setOptionValue("log_file", str(log := Path(folder, "log")))
        status = highs.readModel(str(copy))
        highs.setOptionValue("log_file", "")  # closes it
        notes = log.read_text("utf-8", "replace").splitlines()
    notes = [note.replace(str(copy), path.name) for note in notes if note.startswith(("WARNING", "ERROR"))]
    # HiGHS mostly warns of an entry that it has skipped, and the problem would be another one.
    if status == highspy.HighsStatus.kError or not all(map(HARMLESS.search, notes)):
        raise ValueError("; ".join(notes) or "HiGHS finds no linear program in it")
    if not highs.getNumCol() or not highs.getNumRow():
        raise ValueError("HiGHS finds no linear program with rows and columns in it")
    if kind == "mps":
        check_mps(text, any("fixed format" in note for note in notes))
    lp = highs.getLp()
    if is_relaxed := any(sort != highspy.HighsVarType.kContinuous for sort in lp.integrality_):
        notes.append("WARNING: its integer and semi-continuous variables are taken as continuous within their bounds")
    for note in notes:
        print(f"{path}: {note}", file=sys.stderr)
    columns = np.repeat(np.arange(lp.num_col_), np.diff(lp.a_matrix_.start_))
    matrix = assemble(lp.a_matrix_.value_, lp.a_matrix_.index_, columns, (lp.num_row_, lp.num_col_), sparse)
    bounds = map(np.array, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_))
    return Constraints(matrix, *bounds, is_relaxed, lp.row_names_, lp.col_names_)


def by_slack(lp: Constraints, max_iter: int) -> tuple[np.ndarray, cf.Result]:
    """Equilibrate to S = RAC by Ruiz's method, and meet a box with the graph of S in (y, slack). Then x = Cy."""
    m, n = lp.matrix.shape
    scaled, rows, columns = lp.matrix, np.ones(m), np.ones(n)
    for _ in range(10):
        largest = np.abs(scaled).max(axis=1), np.abs(scaled).max(axis=0)
        r, c = (1 / np.sqrt(np.where(size > 0, size, 1)) for size in largest)
        scaled, rows, columns = r[:, None] * scaled * c, rows * r, columns * c
    box = cf.Box(np.r_[lp.lower / columns, rows * lp.row_lower], np.r_[lp.upper / columns, rows * lp.row_upper])
    result = cf.solve([box, cf.Affine(np.c_[scaled, -np.eye(m)], 0)], np.zeros(n + m), max_iter=max_iter)
    return columns * result.x[:n], result


def by_polyhedron(lp: Constraints, max_iter: int) -> tuple[np.ndarray, cf.Result]:
    """The constraints as they stand."""
    sets = [cf.Polyhedron(lp.matrix, lp.row_lower, lp.row_upper), cf.Box(lp.lower, lp.upper)]
    result = cf.solve(sets, np.zeros(lp.matrix.shape[1]), max_iter=max_iter)
    return result.x, result


FORMS = {"polyhedron": by_polyhedron, "slack": by_slack}


def conflict(lp: Constraints, form: str, result: cf.Result) -> list[str]:
    """The sides of rows and the bounds that a proof uses. A positive number stands for an upper one."""
    if form == "polyhedron":
        of_rows, of_columns = result.multipliers[0], result.normals[1]
    else:
        of_columns, of_rows = np.split(result.normals[0], [len(lp.lower)])
    kinds = (
        ("row", lp.row_names, of_rows, lp.row_lower, lp.row_upper),
        ("bound", lp.column_names, of_columns, lp.lower, lp.upper),
    )
    return [
        f"{kind} {names[i] if names else i} " + (f"<= {upper[i]:.15g}" if signs[i] > 0 else f">= {lower[i]:.15g}")
        for kind, names, signs, lower, upper in kinds
        for i in np.flatnonzero(signs)
    ]


def report(path: Path, form: str, max_iter: int) -> int:
    try:
        lp = read(path, sparse=form == "polyhedron")
    except (OSError, ValueError, EOFError, MemoryError, zlib.error) as error:
        print(f"{path}: cannot be read: {error}", file=sys.stderr)
        return 2
    try:
        x, result = FORMS[form](lp, max_iter)
    except (ValueError, MemoryError) as error:  # crossed bounds, for instance
        print(f"{path.stem}: FAILED, no point found: {error}")
        return 1
    violation = lp.violation(x)
    found = result.converged and violation <= ALLOWED
    success = "feasible point found" + (" for the continuous relaxation" if lp.is_relaxed else "")
    failure = "FAILED, no point found" + (": proven infeasible" if result.infeasible else "")
    print(
        f"{path.stem}: {success if found else failure}; "
        f"{lp.matrix.shape[0]} x {lp.matrix.shape[1]}, {result.status} after {result.iterations} steps, "
        f"largest violation {violation:.1e}"
    )
    if result.infeasible:
        print("  These cannot all hold:", *conflict(lp, form, result), sep="\n    ")
    return 0 if found else 1


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("paths", nargs="+", type=Path, metavar="PATH", help="an MPS file")
    parser.add_argument("--form", choices=FORMS, default="polyhedron", help="how to pose the problem as sets")
    parser.add_argument("--max-iter", type=int, default=10_000, help="the most steps for each file")
    arguments = parser.parse_args()
    if arguments.max_iter < 0:
        parser.error("--max-iter must be 0 or more")
    sys.stdout.reconfigure(errors="backslashreplace")  # a file's name may not fit the encoding of a pipe
    try:
        return max([report(path, arguments.form, arguments.max_iter) for path in arguments.paths])
    except ImportError:
        parser.exit(2, 'this example needs highspy: run `pip install ".[lp]"` in a clone of crmfast\n')


if __name__ == "__main__":
    sys.exit(main())
