"""The one place where the CPU's code and an accelerator's part."""

from collections.abc import Callable
from typing import TypeVar

import jax

Result = TypeVar("Result")

for_platform = jax.make_user_context(None)
"""`with for_platform("gpu")`, only that platform's code is traced, which saves time.

The runner enters this for its devices. The tests enter it to run an accelerator's code on a CPU.
"""


def current_platform() -> str:
    """The platform whose code a run would use: "cpu", "gpu" or "tpu"."""
    return for_platform.value or jax.local_devices()[0].platform


def by_platform(
    *args: object,
    cpu: Callable[..., Result],
    accelerator: Callable[..., Result],
    tpu: Callable[..., Result] | None = None,
) -> Result:
    """Call the version that suits the platform for which the program is lowered."""
    versions = {"cpu": cpu} | ({"tpu": tpu} if tpu else {})
    if for_platform.value is not None:
        return versions.get(for_platform.value, accelerator)(*args)
    return jax.lax.platform_dependent(*args, **versions, default=accelerator)
