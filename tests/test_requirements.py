"""What crmfast asks pip for. .ci/python runs the tests with the minimum versions."""

import pytest

from tests.helpers import ROOT

PROJECT = pytest.importorskip("tomllib").loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
FRAMEWORKS = {"jax", "torch"}  # too large for every install of the tests


@pytest.mark.parametrize("extra", sorted(EXTRAS.keys() - {"test", "bench", "dev"}))
def test_an_extra_has_minimum_versions_and_the_tests_get_the_same(extra):
    for requirement in EXTRAS[extra]:
        assert ">=" in requirement
        assert (requirement in EXTRAS["test"] + EXTRAS["peers"]) == (extra not in FRAMEWORKS)
