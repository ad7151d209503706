import os

import pytest
from hypothesis import settings
from support import load

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def trial():
    """120 unbalanced rows: factors a, b, c, firm and plot; numbers k, x, z, u, twin, y and v."""
    return load("trial")


@pytest.fixture
def houses():
    return load("houses")
