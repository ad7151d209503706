import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def data():
    """60 rows of 6 firms in 10 periods. ``gappy`` and ``patchy`` have missing values."""
    rng, size = np.random.default_rng(7), 60
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=size),
            "z": rng.normal(size=size),
            "w": rng.uniform(0.5, 2, size),
            "k": rng.integers(1, 9, size),
            "a": rng.choice(list("pqr"), size),
            "b": rng.choice(list("uv"), size),
            "firm": np.arange(size) // 10,
            "period": np.arange(size) % 10,
        },
        index=np.arange(size) * 3 + 100,
    )
    frame["y"] = 1 + frame.x / 2 + 0.7 * (frame.a == "q") + rng.normal(size=size) * frame.w
    return frame.assign(gappy=frame.z.mask(frame.k == 3), patchy=frame.y.mask(frame.k == 5))
