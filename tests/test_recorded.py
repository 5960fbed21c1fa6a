"""The iterates of earlier releases are kept to the bit."""

import pytest

from tests import recorded
from tests.cases import all_cases

KNOWN, LIBRARIES = recorded.load(), recorded.libraries()


@pytest.mark.parametrize("case", all_cases(), ids=lambda case: case.name)
def test_iterates_are_the_recorded_ones(case):
    assert case.name in KNOWN, "run python -m tests.recorded"
    expected = dict(KNOWN[case.name])
    if expected.pop("libraries") != LIBRARIES and not isinstance(case.set, recorded.SAME_EVERYWHERE):
        pytest.skip("this machine's LAPACK, FFT or libm rounds differently")
    assert recorded.hashes(case) == expected
