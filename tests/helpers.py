"""What several test files need."""

import ctypes
import json
import os
import subprocess
import sys
import textwrap
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import crmfast as cf
from crmfast._runtime import isa
from crmfast.methods import read_method

ROOT = Path(__file__).resolve().parent.parent
CORE_METHODS = [cf.Auto(), cf.CRM(), cf.CRM(project_first=True), cf.DR(), cf.DR(0.5), cf.MAP(), cf.Simultaneous()]


def assert_same_result(got, want):
    """The same bits in every field."""
    assert (got.status, got.iterations, got.projections) == (want.status, want.iterations, want.projections)
    np.testing.assert_array_equal(got.x, want.x)
    np.testing.assert_array_equal(got.iterate, want.iterate)
    assert got.residual == want.residual


def assert_same_batch(got, want):
    for field in ("x", "residual", "status", "converged", "iterations", "projections", "iterate", "infeasible"):
        np.testing.assert_array_equal(getattr(got, field), getattr(want, field), strict=True)


def assert_all_paths_agree(sets, starts, method, max_iter=40, references=2):
    """A batch, single solves and the reference give the same bits. Twelve or more short starts run on lanes."""
    batch = cf.solve_batch(sets, starts, method=method, max_iter=max_iter)
    for i, start in enumerate(starts):
        single = cf.solve(sets, start, method=method, max_iter=max_iter)
        assert_same_result(batch[i], single)
        if i < references:
            assert_same_result(single, cf.reference.solve(sets, start, method=method, max_iter=max_iter))


def assert_rows_agree(sets, starts, **options):
    """Each row of a batch on `Batched` sets has the bits, and any proof, of a single solve. Return the batch."""
    batch = cf.solve_batch(sets, starts, **options)
    for i, start in enumerate(starts):
        single = cf.solve([entry if entry._problems is None else entry[i] for entry in sets], start, **options)
        assert_same_result(batch[i], single)
        assert batch.clearance[i] == single.clearance
    return batch


def core_table(lanes):
    """The first fields of the struct `Core`: a kernel for each kind, and the two loops."""
    return (ctypes.c_void_p * 66).from_address(isa.load_core(lanes))


@contextmanager
def evaluations(method, lanes):
    """A list that gains an entry whenever the general loop evaluates by this method. Use sets of its own."""
    # The struct `Core` has three words for each step from its 70th on, and a `Step` begins with `evaluate`.
    slot = ctypes.c_void_p.from_address(isa.load_core(lanes) + 8 * (69 + 3 * read_method(method)._step_kind))
    stage = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
    setup = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.POINTER(ctypes.c_void_p))
    original, calls, spies = slot.value, [], []

    @setup
    def set_up(problem, step):
        setup(original)(problem, step)
        spies.append(stage(lambda run, evaluate=step[0]: calls.append(run) or stage(evaluate)(run)))
        step[0] = ctypes.cast(spies[-1], ctypes.c_void_p).value

    slot.value = ctypes.cast(set_up, ctypes.c_void_p).value
    try:
        yield calls
    finally:
        slot.value = original


def load(name):
    return json.loads((ROOT / "tests" / "data" / name).read_text())


def data_folder(name):
    """Third-party data, which is not part of the project: $CRMFAST_DATA/name. Skips the test without it."""
    folder = Path(os.environ.get("CRMFAST_DATA", ROOT / "data"), name)
    if not folder.is_dir():
        pytest.skip(f"needs the {name} data: set CRMFAST_DATA")
    return folder


def run_python(*arguments, timeout=300, cwd=ROOT, check=True, **environment):
    """Run Python in a new process that imports this crmfast, and return what it printed."""
    path = os.pathsep.join([str(Path(cf.__file__).parent.parent), str(ROOT)])
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": path, "MPLBACKEND": "Agg", **environment},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done.stdout if check else done


def run_code(code, **options):
    return run_python("-c", textwrap.dedent(code), **options)
