"""The pickles of every release keep opening, and mean what they meant."""

import io
import json
import pickle
import shutil

import pytest

import crmfast as cf
from tests import store_release, stored
from tests.helpers import assert_same_result

CURRENT = stored.FOLDER / cf.__version__
LEAKED = {("crmfast._rows", "Rows"), ("crmfast.sets._polyhedron", "_Latest")}  # by 0.1.0's subclasses of Polyhedron
ENDED = "converged", "batch", "infeasible", "multipliers", "settled"
each_pickle = pytest.mark.parametrize("path", stored.paths(), ids=lambda path: f"{path.parent.name}-{path.stem}")


class Recording(pickle.Unpickler):
    """Opens a pickle, and notes the classes and functions that it names."""

    def __init__(self, path):
        if not stored.can_open(path):
            pytest.skip("needs SciPy")
        super().__init__(io.BytesIO(path.read_bytes()))
        self.names = set()
        self.loaded = self.load()

    def find_class(self, module, name):
        self.names.add((module, name))
        return super().find_class(module, name)


@each_pickle
def test_pickle_means_what_it_did_and_names_nothing_private(path):
    names = Recording(path).names
    ours = {(module, name) for module, name in names if module.partition(".")[0] == "crmfast"}
    public = {("crmfast", name) for name in cf.__all__}
    assert ours <= public | (LEAKED if path.parent.name == "0.1.0" and "Labelled" in str(names) else set())
    assert ours or any(module == "tests.stored" for module, _ in names)
    stored.check(path)


def test_every_exported_set_and_method_has_a_pickle():
    exported = [getattr(cf, name) for name in cf.__all__]
    wanted = {kind for kind in exported if isinstance(kind, type) and issubclass(kind, (cf.Set, cf.Method))}
    found = {type(Recording(path).loaded) for path in CURRENT.glob("*.pickle")}
    assert wanted - found == {cf.Set, cf.Method}, "add it to tests/store_release.py, and run that"


@pytest.mark.parametrize(
    "path",
    [path for path in stored.FOLDER.glob("*/result-*.json") if not any(word in path.stem for word in ENDED)],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_the_stored_runs_are_unfinished(path):
    values = json.loads(path.read_text("utf-8"))
    assert values["held"]["status"] == "max_iter"
    assert values["computed"][0]["iterations"] > values["held"]["iterations"]


@pytest.mark.parametrize("path", sorted(stored.FOLDER.glob("*/result-batch*.pickle")), ids=lambda path: path.stem)
def test_a_stored_batch_goes_on_as_its_rows_do(path):
    sets, batch = pickle.loads(path.read_bytes())
    is_partial = "partial" in path.stem
    for i, (before, row) in enumerate(zip(batch, cf.solve_batch(sets, batch, max_iter=7), strict=True)):
        own = [entry if entry._problems is None else entry[i] for entry in sets]
        goes_on = before.projections == 0 if is_partial else before.status == "max_iter"
        assert_same_result(row, cf.solve(own, before, max_iter=7) if goes_on else before)


def test_a_changed_value_is_noticed(tmp_path):
    path = shutil.copy(CURRENT / "Ball.pickle", tmp_path / "Ball.pickle")
    values = json.loads((CURRENT / "Ball.json").read_text("utf-8"))
    values["computed"][1] += 1e-8
    path.with_suffix(".json").write_text(json.dumps(values))
    with pytest.raises(AssertionError, match=r"Ball computed\[1\]"):
        stored.check(path)


def test_storing_again_adds_only_what_is_missing(tmp_path):
    pytest.importorskip("scipy")
    (tmp_path / "Ball.pickle").write_bytes(b"released")
    names = store_release.store(tmp_path)
    assert "Box" in names and "Ball" not in names
    assert store_release.store(tmp_path) == []
    assert (tmp_path / "Ball.pickle").read_bytes() == b"released"


def test_the_tally_has_the_documented_fields():
    sets = [cf.Ball([0, 0], 1), cf.Ball([2, 0], 1)]
    result = cf.solve(sets, [1, 3], method="map", max_iter=40)
    steps, projections, least, norm_bound, limit, tested_at, *rest = result._state["tally"]
    assert (steps, projections, least, tested_at) == (40, result.projections, result.residual, 32)
    assert 1 < norm_bound < 2 and limit > 2.0**100 and rest[0] > least and rest[1:] == [0] * 11


def test_a_result_of_the_first_release_has_no_proof():
    for name in ("nearest", "batch"):
        _, result = pickle.loads((stored.FOLDER / "0.1.0" / f"result-{name}.pickle").read_bytes())
        row = result[0] if name == "batch" else result
        assert (row.normals, row.multipliers, row.clearance, row.infeasible) == (None, None, 0, False)


def test_every_exported_class_pickles_under_its_public_name():
    classes = [getattr(cf, name) for name in cf.__all__ if isinstance(getattr(cf, name), type)]
    assert {kind for kind in classes if kind.__module__ != "crmfast"} == {cf.Method, cf.Set}  # which have no instances
