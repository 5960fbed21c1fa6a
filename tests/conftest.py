import os
import signal
import sys
from collections import Counter
from zlib import crc32

import numpy as np
import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell starts background jobs with Ctrl-C ignored
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

MANY = 12  # cases of one test
WHOLE = "test_identical.py", "test_recorded.py"  # they compare bits, which is what another build is tested for


def pytest_addoption(parser):
    parser.addoption("--third", type=int, choices=range(3), help="of a test with many cases, run only this third")


def pytest_collection_modifyitems(config, items):
    if (third := config.getoption("--third")) is None:
        return
    cases = Counter((item.path, item.originalname) for item in items if item.path.name not in WHOLE)
    left_out = {i for i in items if cases[i.path, i.originalname] > MANY and crc32(i.name.encode()) % 3 != third}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(scope="session")
def generators():
    modules = [module for name, module in sys.modules.items() if name.startswith("tests.")]
    found = (value for module in modules for value in vars(module).values() if isinstance(value, np.random.Generator))
    return list(dict.fromkeys(found))


@pytest.fixture(autouse=True)
def reseeded(request, generators):
    """A test draws the same numbers from the modules' generators, whichever tests ran before it."""
    for generator in generators:
        generator.bit_generator.state = np.random.PCG64(crc32(request.node.name.encode())).state
