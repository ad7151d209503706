"""Writes the synthetic data sets that the R scripts in this folder read."""

from pathlib import Path

import numpy as np
import pandas as pd

random = np.random.default_rng(20)
size = 120
trial = pd.DataFrame(
    {
        "a": random.choice(["a1", "a2", "a3"], size, p=[0.45, 0.3, 0.25]),
        "b": random.choice(["b1", "b2", "b3", "b4"], size),
        "c": random.choice(["c1", "c2"], size, p=[0.55, 0.45]),
        "firm": random.choice([f"f{i:02}" for i in range(12)], size),
        "k": random.choice([1, 2, 5], size),
        "x": random.normal(10, 2, size).round(2),
        "z": random.lognormal(0, 0.5, size).round(3),
        "u": random.integers(100, 500, size),
        "w": random.uniform(0.3, 3, size).round(2),
        "n": random.integers(1, 4, size),
    }
)
trial["plot"] = trial.a + "_" + np.where((trial.a == "a3") & (trial.b == "b4"), "b3", trial.b)
trial["twin"] = 2 * trial.u - 3 * trial.k
shift = trial.a.map({"a1": 0, "a2": 1.2, "a3": -0.6}) * np.where(trial.c == "c1", 1, 1.8)
noise = random.normal(size=size) * (0.6 + 0.5 * trial.z)
trial["y"] = (5 + 0.5 * trial.x + np.log(trial.z) + shift + (trial.b == "b2") + noise).round(3)
trial["v"] = (0.4 * trial.y - 0.01 * trial.u + random.normal(size=size)).round(3)
holes = trial[~((trial.a == "a2") & (trial.b == "b3"))]

if __name__ == "__main__":
    folder = Path(__file__).parent / "data"
    trial.to_csv(folder / "trial.csv", index=False)
    holes.to_csv(folder / "holes.csv", index=False)
