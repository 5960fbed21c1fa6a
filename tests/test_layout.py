"""The source is layered: a module imports only from its own line of the layout and the lines above it."""

import re
from pathlib import Path

import pytest

import crmfast as cf

PACKAGE = Path(cf.__file__).parent
LAYOUT = [
    ["_util", "_kinds", "_rows", "include"],
    ["_simd"],
    ["_core.pxd", "_kernels", "_steps"],
    ["_core"],
    ["_runtime"],
    ["sets", "methods"],
    ["_polyhedra", "_programs"],
    ["_tuples"],
    ["_convex"],
    ["_solve"],
    ["_functions", "_gradients"],
    ["reference", "problems", "plot", "interop"],
    ["__init__", "__main__", "_capi", "_compare", "_info", "_rates", "_study"],
]
LINES = {name: line for line, names in enumerate(LAYOUT) for name in names}
# SciPy's LinearConstraint may be a part of a Product, and is read as a Polyhedron, whose slack form is a product.
# The error of an empty Polyhedron holds a proof, which is made as for any convex sets.
# Douglas-Rachford weighs its sets by taking each as a tuple.
CYCLES = [("methods.py", "_tuples"), ("sets/_reading.py", "_polyhedra"), ("_polyhedra/polyhedron.py", "_convex")]
IMPORT = re.compile(r"^ *(?:from crmfast([.\w]*) (c?import) (\([^)]*\)|.*)|c?import crmfast([.\w]*))", re.MULTILINE)
SOURCES = sorted(path for path in PACKAGE.rglob("*.p[yx]*") if path.suffix in (".py", ".pyi", ".pyx", ".pxd"))


def upward_imports(name, text):
    """The parts of the package that this file imports, although they lie on a later line. ``crmfast`` is the last."""
    assert not re.search(r"^ *from \.", text, re.MULTILINE), "write imports in full"
    own, found = LINES[name if name in LINES else re.match(r"\w+", name)[0]], set()
    for module, verb, names, plain in IMPORT.findall(text):
        path = (module or plain).split(".")[1:2]
        for part in path or re.findall(r"\w+", re.sub(r" as \w+|#.*", "", names)) or ["__init__"]:
            part = "_core.pxd" if (part, verb) == ("_core", "cimport") else part if part in LINES else "__init__"
            if LINES[part] > own and (name, part) not in CYCLES:
                found.add(part)
    return found


@pytest.mark.parametrize("name", [path.relative_to(PACKAGE).as_posix() for path in SOURCES])
def test_no_import_points_up(name):
    assert upward_imports(name, (PACKAGE / name).read_text("utf-8")) == set()


@pytest.mark.parametrize(
    ("line", "part"),
    [
        ("from crmfast._solve.plan import plan", "_solve"),
        ("    from crmfast._solve.plan cimport plan", "_solve"),
        ("from crmfast import (\n    _kinds,\n    plot,\n)", "plot"),
        ("import crmfast.reference", "reference"),
        ("import crmfast", "__init__"),
        ("from crmfast import Ball", "__init__"),
    ],
)
def test_an_import_that_points_up_is_noticed(line, part):
    assert upward_imports("sets/_box.py", f"from crmfast._util import checks\n{line}\n") == {part}


def test_only_a_kernels_own_file_indexes_its_arguments():
    assert [path.name for path in (PACKAGE / "_steps").glob("*.pxd") if ".arg[" in path.read_text("utf-8")] == []
