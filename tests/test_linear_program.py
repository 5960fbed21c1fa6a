"""examples/linear_program.py, on Netlib's problems and on files of our own."""

import gzip
import re

import pytest

from tests.helpers import data_folder, run_python

pytest.importorskip("highspy")
pytestmark = pytest.mark.slow

FEASIBLE, INFEASIBLE = ["afiro", "adlittle", "israel", "e226", "stair"], ["woodinfe", "galenet", "forest6"]
TINY = """NAME tiny
ROWS
 N cost
 G low
 L high
COLUMNS
 x low 1 high 1
 y low 2 high 2
RHS
 rhs low 3 high {}
ENDATA
"""


def run(*arguments):
    return run_python("examples/linear_program.py", *arguments, check=False)


@pytest.mark.parametrize("form", ["slack", "polyhedron"])
def test_feasible_netlib_problems_are_solved(form):
    done = run("--form", form, *(data_folder("netlib") / f"{name}.mps" for name in FEASIBLE))
    found = re.findall(r"(\w+): feasible point found.*violation (\S+)", done.stdout)
    assert done.returncode == 0 and [name for name, _ in found] == FEASIBLE
    assert all(float(violation) <= 1e-6 for _, violation in found)


@pytest.mark.parametrize("form", ["slack", "polyhedron"])
def test_infeasible_netlib_problems_are_proven_so(form):
    done = run("--form", form, *(data_folder("netlib") / f"{name}.mps" for name in INFEASIBLE))
    assert done.returncode == 1 and re.findall(r"(\w+): FAILED, no point found: proven", done.stdout) == INFEASIBLE


@pytest.mark.parametrize("form", ["slack", "polyhedron"])
@pytest.mark.parametrize(
    ("high", "bounds", "conflict"),
    [
        (2, "", ["row low >= 3", "row high <= 2"]),
        (4, "BOUNDS\n UP b x 0.5\n UP b y 1\n", ["row low >= 3", "bound x <= 0.5", "bound y <= 1"]),
    ],
)
def test_the_conflict_is_listed_by_name(tmp_path, form, high, bounds, conflict):
    (tmp_path / "tiny.mps").write_text(TINY.format(high).replace("ENDATA", bounds + "ENDATA"))
    done = run("--form", form, tmp_path / "tiny.mps")
    assert done.returncode == 1 and [line.strip() for line in done.stdout.splitlines()[2:]] == conflict


def test_a_run_that_is_cut_short_claims_no_proof(tmp_path):
    (tmp_path / "tiny.mps").write_text(TINY.format(4))
    done = run("--max-iter", 0, tmp_path / "tiny.mps")
    assert done.returncode == 1 and "no point found" in done.stdout and "proven" not in done.stdout


def test_scipy_is_not_needed(tmp_path):
    (tmp_path / "tiny.mps").write_text(TINY.format(2))
    code = "import sys; sys.modules['scipy'] = None; from examples.linear_program import main; main()"
    assert "proven infeasible" in run_python("-c", code, tmp_path / "tiny.mps")


def test_the_table_of_times_has_a_line_for_each_file(tmp_path):
    for name, high in (("feasible", 4), ("infeasible", 2)):
        (tmp_path / f"{name}.mps").write_text(TINY.format(high))
    table = run_python("-m", "benchmarks.netlib", "--runs", 1, tmp_path)
    assert re.search(r"\| feasible .* a point.*\n\| infeasible .* a proof, 2 rows", table)


@pytest.mark.parametrize(("high", "code", "words"), [(4, 0, "feasible point found"), (2, 1, "no point found")])
def test_exit_status_tells_the_outcome(tmp_path, high, code, words):
    (tmp_path / "tiny.mps").write_text(TINY.format(high))
    done = run(tmp_path / "tiny.mps")
    assert done.returncode == code and words in done.stdout


def test_missing_and_unreadable_files_are_explained(tmp_path):
    (tmp_path / "prose.mps").write_text("This is no linear program.\n")
    done = run(tmp_path / "absent.mps", tmp_path / "prose.mps")
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert "absent.mps: cannot be read: there is no such file" in done.stderr
    assert "prose.mps: cannot be read" in done.stderr


@pytest.mark.parametrize(
    ("name", "old", "new", "code", "words"),
    [
        ("tiny", "", "", 0, ""),
        ("tiny.mps", "y low", "y lwo", 2, "lwo"),
        ("tiny.mps", "rhs low", "rhs lwo", 2, "lwo"),
        ("tiny.mps", "ENDATA", "BOUNDS\n UP bound xx 3\nENDATA", 2, "'xx', which is not in COLUMNS"),
        ("tiny.mps", "ENDATA", "BOUNDS\n UP bound x 3\n UP bound x 2\nENDATA", 2, "duplicate"),
        ("tiny.mps", "ENDATA", "ENDATA\nBOUNDS\n UP bound x 3", 2, "after ENDATA"),
        ("tiny.mps", "low 3", "low 3,5", 2, "3,5"),
        ("tiny.mps", "high 4", "high", 2, "cannot be read"),
        ("tiny.mps", "RHS\n", "", 2, "no line RHS"),
        ("tiny.mps", "x low 1", "x low 1e-14", 2, "1e-14"),
        ("tiny.mps.gz", "", "", 2, "gzip"),
        ("tiny.mps", "ENDATA", "BOUNDS\n BV bound x\nENDATA", 0, "taken as continuous"),
    ],
)
def test_no_part_of_a_file_is_dropped_in_silence(tmp_path, name, old, new, code, words):
    (tmp_path / name).write_text(TINY.format(4).replace(old, new))
    done = run(tmp_path / name)
    assert done.returncode == code and (words in done.stderr if words else not done.stderr)


def test_a_small_coefficient_counts(tmp_path):
    text = TINY.format(4).replace("x low 1 high 1", "x high 1e-10").replace("ENDATA", "BOUNDS\n FX b x 1e12\nENDATA")
    (tmp_path / "tiny.mps").write_text(text)
    assert run(tmp_path / "tiny.mps").returncode == 1


def test_a_compressed_file_with_any_name_is_reported_through_a_narrow_pipe(tmp_path):
    (path := tmp_path / "λ.mps.gz").write_bytes(gzip.compress(TINY.format(4).encode()))
    assert "feasible point found" in run_python("examples/linear_program.py", path, PYTHONIOENCODING="ascii")
