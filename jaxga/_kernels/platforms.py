"""Which devices to use, and the one place where the CPU's code and an accelerator's part."""

import contextlib
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax

from jaxga._common.checks import InputError

Result = TypeVar("Result")
Devices: TypeAlias = "str | jax.Device | Sequence[jax.Device] | None"

for_platform = jax.make_user_context(None)
"""`with for_platform("gpu")`, only that platform's code is traced, which saves time.

The runner enters this for its devices. The tests enter it to run an accelerator's code on a CPU.
"""


def chosen_devices(device: Devices = None, is_serial: bool = False) -> list[jax.Device]:
    """This process's devices for a `device` argument. None follows `jax.default_device`.

    Without that, work that `is_serial` stays off an accelerator, and leaves its memory free.
    """
    if device is None:
        if (default := jax.config.jax_default_device) is not None:  # type: ignore[attr-defined]
            return chosen_devices(default)[:1]
        return (
            [serial_device()]
            if is_serial and jax.default_backend() != "cpu"
            else jax.local_devices()
        )
    if isinstance(device, str):
        return _devices_of(device)
    devices: list[jax.Device] = list(device) if isinstance(device, list | tuple) else [device]
    if not devices or not all(isinstance(own, jax.Device) for own in devices):
        raise InputError(
            f'device must be a name such as "cpu", a jax.Device or a list of them, not {device!r}.'
        )
    if len(set(devices)) < len(devices) or len({own.platform for own in devices}) > 1:
        raise InputError(f"device must list devices of one platform, each once, not {device!r}.")
    if any(own.process_index != own.client.process_index() for own in devices):
        raise InputError("device must be this process's own. Choose from jax.local_devices().")
    return devices


def _devices_of(platform: str) -> list[jax.Device]:
    try:
        return jax.local_devices(backend=platform or "none")
    except RuntimeError as error:
        allowed = jax.config.jax_platforms  # type: ignore[attr-defined]
        mend = f"Use {jax.default_backend()!r}, or see the manual's page on devices."
        if allowed and platform == "cpu":
            mend = f"Set JAX_PLATFORMS={allowed},cpu before JAX starts."
        raise InputError(f"This needs a {platform!r} device, and JAX has none. {mend}") from error


def serial_device() -> jax.Device:
    """Where to do work that comes one small step at a time: on a CPU, if JAX has one."""
    default = chosen_devices()[0]
    with contextlib.suppress(InputError):
        return default if default.platform == "cpu" else _devices_of("cpu")[0]
    return default


def current_platform() -> str:
    """The platform whose code a run would use: "cpu", "gpu" or "tpu"."""
    return for_platform.value or chosen_devices()[0].platform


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
