import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from cases.results import NAME, A


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def frequencies():
    ones = np.array([[[0.5, 0.5, 0.5], [0.95, 0.6, 0.4], [0.9, 0.5, 0.05]]], np.float32)
    dims = ("trial", "recorded_generation", "locus")
    coords = {"recorded_generation": [0, 10, 20], "locus": [0, 1, 2]}
    return xr.Dataset({"one_frequency": (dims, ones), "clamped": (dims, ones < 0.1)}, coords)


@pytest.fixture
def swept():
    return xr.concat(
        [A.expand_dims(rate=[0.1, 0.2])] * 2, xr.DataArray([NAME, "=1+1"], dims="-name")
    )
