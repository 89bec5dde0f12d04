"""Say so when a method computes on the CPU whatever ``device=`` says."""

import torch

from dqpp.validation import notices


def warn_if_ignored(device: torch.device, method: object, group: str = "method") -> None:
    """A method declares it with ``cpu_only``. ``group`` is the key that chose it."""
    if device.type != "cpu" and getattr(method, "cpu_only", False):
        notices.warn(f"This {group} computes on the CPU, so device={device} does not make it faster.")
