import numpy as np

from jaxga._common import resources


def test_memory_in_use_on_a_device_is_counted():
    class Device:
        platform = "gpu"

        def __init__(self, report):
            self.memory_stats = lambda: report

    assert (
        resources.free_bytes(
            [Device({"bytes_limit": 100, "bytes_in_use": used}) for used in (10, 60)]
        )
        == 36
    )
    assert resources.free_bytes([Device(None)]) == np.inf
