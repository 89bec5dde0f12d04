"""Networks' weights: drawing them from a seed, and reading them from an archive that runs no code."""

import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from dqpp.errors import InputError

Arrays = dict[str, NDArray[Any]]
_Module = TypeVar("_Module", bound=nn.Module)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw from this seed, and leave the caller's random generator as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def read_weights(
    path: str | os.PathLike[str], latest: int, build: Callable[[int, Arrays], _Module], whose: str, wanted: str
) -> _Module:
    """The frozen module that ``build`` makes of a file's format version, from 1 to ``latest``, and its other arrays.

    Errors say that the file does not hold ``whose`` weights, and ask for what is ``wanted``.
    """
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            version = int(archive["format_version"])
            if 1 <= version <= latest:
                module = build(version, {name: archive[name] for name in archive if name != "format_version"})
                if all(values.isfinite().all() for values in module.state_dict().values()):
                    return module.requires_grad_(False)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Give {wanted}.") from None
    except (KeyError, ValueError, TypeError, IndexError, RuntimeError, zipfile.BadZipFile):
        version = latest
    if not 1 <= version <= latest:
        raise InputError(f"{path} has format version {version}, which this dqpp does not know. Upgrade dqpp.")
    raise InputError(f"{path} does not hold {whose} weights. Give {wanted}.")
