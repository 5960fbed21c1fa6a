"""The exp and log of _simd/elementary.h, compiled by themselves, against exact arithmetic."""

import ctypes
import math
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import crmfast as cf

mpmath = pytest.importorskip("mpmath")
pytestmark = pytest.mark.slow
NAMES = ["exp", "expm1", "log", "log1p"]


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    compiler = shutil.which("cc") or pytest.skip("needs cc")
    path = tmp_path_factory.mktemp("elementary") / "elementary.so"
    header = Path(cf.__file__).parent / "_simd" / "elementary.h"
    source = "".join(f"double own_{name}(double x) {{ return crm_{name}(x); }}\n" for name in NAMES)
    flags = ["-O2", "-ffp-contract=off", "-shared", "-fPIC", "-include", header, "-x", "c"]
    subprocess.run([compiler, *flags, "-", "-o", path], input=source, text=True, check=True)
    return ctypes.CDLL(str(path))


def arguments():
    """Of every size, near 0 and 1, and on both sides of each change of formula."""
    rng = np.random.default_rng(0)
    edges = [0, 5e-324, 2**-1022, 2**-54, 0.29, math.log(2) / 2, 0.41, 0.5**0.5, 1, 2**0.5, 650, 745.14, 750, 2.0**53]
    sizes = np.concatenate([
        edges, np.nextafter(edges, -1), np.nextafter(edges, np.inf), [709.78, 709.79, 1.79e308, np.inf, np.nan],
        rng.uniform(0, 2, 2000), rng.uniform(0, 40, 500), rng.uniform(0, 750, 500), 2 ** rng.uniform(-1074, 1023, 500),
        1 + rng.uniform(-1, 1, 500) * 2 ** rng.uniform(-52, 0, 500),
    ])  # fmt: skip
    return np.concatenate([sizes, -sizes]).tolist()


@pytest.mark.parametrize("name", NAMES)
def test_within_one_unit_in_the_last_place(library, name):
    own = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)((f"own_{name}", library))
    with np.errstate(all="ignore"), mpmath.workprec(120):
        for x in arguments():
            rough = float(getattr(np, name)(x))
            if math.isfinite(rough) and math.isfinite(x):
                assert abs(own(x) - getattr(mpmath, name)(x)) < math.ulp(rough), x
            else:
                np.testing.assert_equal(own(x), rough, err_msg=str(x))
