"""The devices that fits run on."""

import functools
import threading
from typing import Any

import jax
import jaxlib
from jaxlib import xla_client

IS_TRIED = (0, 10) <= tuple(map(int, jaxlib.__version__.split(".")[:2])) <= (0, 12)
"""Whether the tests have passed on this JAX with the parts of it that are not public."""

_lock = threading.Lock()


def local_devices() -> list[jax.Device]:
    """Return those that JAX would use, or for a CPU their `_blocking` twins."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    devices = jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]
    if devices[0].platform != "cpu" or not IS_TRIED:
        return devices
    with _lock:
        twins = _blocking(devices[0].client)
    return [twins.get(device, device) for device in devices]


@functools.cache
def _blocking(client: Any) -> dict[jax.Device, jax.Device]:
    """Give each CPU device a twin that runs a program on the thread that calls it.

    JAX's own hand every call to another thread. Our threads fill the cores already, and wait for
    each result, so that only adds a fifth to the time. JAX's setting for this is global.
    """
    devices = client.local_devices()
    if len(devices) != len(client.devices()):  # They belong to a cluster.
        return {}
    twin: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=len(devices))
    return dict(zip(devices, twin.local_devices(), strict=True))
