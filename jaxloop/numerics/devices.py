"""The device on which programs run, and the sizes and choices that suit it."""

from typing import Any, NamedTuple

import jax


class Tuning(NamedTuple):
    """The sizes and choices that suit one kind of device, a CPU or an accelerator."""

    block_floats: int  # working memory of one block
    window_floats: int  # messages that the fixed-point loop sweeps at a time
    group_floats: int  # samples are vmapped together until their inputs reach this size
    vector: int  # lanes are padded to a multiple of this
    # There, each kernel costs a launch, the host waits for each test of a loop, and a scatter adds
    # in no fixed order.
    is_accelerator: bool


# XLA's CPU code is vectorized from 16 lanes up, and is fastest while messages stay in cache.
_CPU = Tuning(
    block_floats=2**25, window_floats=2**16, group_floats=2**13, vector=16, is_accelerator=False
)
_ACCELERATOR = Tuning(
    block_floats=2**28, window_floats=2**23, group_floats=2**28, vector=1, is_accelerator=True
)


def chosen_device() -> Any:
    """Give the device, or the platform's name, that `jax.default_device` has set, or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def default_platform() -> str:
    """Name the platform on which programs run by default: "cpu", "gpu" or "tpu"."""
    device = chosen_device()
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def default_devices() -> list[jax.Device]:
    """List this process's devices of the default platform, or just the chosen default device."""
    device = chosen_device()
    return [device] if isinstance(device, jax.Device) else jax.local_devices(backend=device)


def tuning() -> Tuning:
    """Give the sizes and choices for JAX's default device: those of a CPU, or of an accelerator."""
    return _CPU if default_platform() == "cpu" else _ACCELERATOR


def double_precision_notice() -> str | None:
    """Say what float64 costs on the default device, or give None on a CPU."""
    if not tuning().is_accelerator:
        return None
    if default_platform() == "tpu":
        return "This runs in float64, which a TPU only emulates, slowly and not for all operations."
    return "This runs in float64, which many GPUs compute at 1/32 of their float32 rate, or less."


def check_can_call_back(job: str) -> None:
    """Raise a `RuntimeError` that says what to set, if a program could not call back to the host.

    `job` names what needs the callback.
    """
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise RuntimeError(
            f"{job} runs partly on the host, for which JAX needs its CPU backend too. Add it after "
            "your accelerator, as in JAX_PLATFORMS=cuda,cpu, or leave that variable unset."
        ) from error
