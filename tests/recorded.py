"""Hashes of the iterates of every case, as the release that first had the case computed them.

``python -m tests.recorded`` adds those that ``data/iterate_hashes.json`` lacks, and changes none.
"""

import hashlib
import json
import math
from pathlib import Path

import numpy as np

import crmfast as cf
from tests.cases import all_cases

PATH = Path(__file__).parent / "data" / "iterate_hashes.json"
METHODS = {
    **{name: name for name in ("crm", "dr", "map", "lt", "ccrm", "cyclic", "simultaneous", "paca")},
    "crm-project-first": cf.CRM(project_first=True),
    "dr-relaxed": cf.DR(0.5),
}
# Their projections need no LAPACK, SuperLU, numpy.fft or libm, whose last bits depend on the machine.
CLOSED_FORM = (
    cf.Ball, cf.Box, cf.Custom, cf.Diagonal, cf.Fixed, cf.Halfspace, cf.Hyperplane, cf.L1Ball, cf.Magnitudes, cf.OneHot,
    cf.Product, cf.SecondOrderCone, cf.Simplex, cf.Sparse, cf.Sphere, cf.Tied, cf.Union, cf.Values,
)  # fmt: skip
# These have an exp, a log, an eigensolver or a polar factor of our own.
SAME_EVERYWHERE = (*CLOSED_FORM, cf.Orthogonal, cf.PSphere, cf.PSDCone, cf.Spectrum)


def digest(arrays):
    return hashlib.sha256(b"".join(np.ascontiguousarray(array).tobytes() for array in arrays)).hexdigest()[:12]


def libraries():
    """Tells whether this machine's numerical libraries round as the recording machine's did."""
    x = np.random.default_rng(0).standard_normal((24, 40))
    elementary = [[f(t) for t in np.abs(x).flat] for f in (math.exp, math.log, math.log1p, math.sin)]
    found = [*np.linalg.svd(x), *np.linalg.eigh(x @ x.T), np.fft.fftn(x), np.sin(x), np.exp(x), *elementary]
    return f"numpy {np.__version__} {digest(found)}"


def iterates(case, method):
    """With the case's set first, second and among three; one by one and on the lanes of a batch."""
    starts, shape = case.draw(13, seed=8), case.set
    plane = cf.Hyperplane(starts[0], 0.1)
    for sets in ([shape, plane], [plane, shape], [shape, plane, cf.Ball(0, 2)]):
        yield cf.iterate(sets, starts[1], 12, method=method)
        yield cf.solve_batch(sets, starts, method=method, max_iter=4).iterate


def hashes(case):
    return {name: digest(iterates(case, method)) for name, method in METHODS.items()}


def load():
    return json.loads(PATH.read_text("utf-8")) if PATH.exists() else {}


if __name__ == "__main__":
    known = load()
    new = {case.name: {"libraries": libraries(), **hashes(case)} for case in all_cases() if case.name not in known}
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in (known | new).items()]
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    print("recorded:", *new or ["nothing new"])
