import pytest
from support import load


@pytest.fixture
def panel():
    """Workers, two of them seen once, in regions; firms in two components; years; a, b, x, z, y."""
    return load("panel")
