"""The joint tracker's weights as a NumPy archive of plain arrays, which loads without running any code."""

import zipfile
from pathlib import Path

import numpy as np
import torch

from dqpp.errors import InputError
from rttraq.joint.tracker import Models

FORMAT_VERSION = 1
SHIPPED = Path(__file__).with_name("joint.npz")


def new_models(spectrum: str, seed: int = 0) -> Models:
    """Untrained models. The caller's random generator is left as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return Models(spectrum)


def save_models(path: Path, models: Models) -> None:
    arrays = {name: values.cpu().numpy() for name, values in models.state_dict().items()}
    np.savez(path, format_version=FORMAT_VERSION, spectrum=models.features.spectrum, **arrays)


def load_models(path: str | Path | None = None) -> Models:
    """The models in a file that `dqpp train` wrote, or the shipped ones."""
    path = SHIPPED if path is None else Path(path)
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            version = int(archive["format_version"])
            if version == FORMAT_VERSION:
                models = new_models(str(archive["spectrum"]))
                models.load_state_dict({name: torch.from_numpy(archive[name]) for name in models.state_dict()})
                if all(values.isfinite().all() for values in models.parameters()):
                    return models.requires_grad_(False)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Give a weights.npz from dqpp train.") from None
    except (KeyError, ValueError, TypeError, RuntimeError, zipfile.BadZipFile):
        version = FORMAT_VERSION
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, which this dqpp does not know. Upgrade dqpp.")
    raise InputError(f"{path} does not hold the joint tracker's weights. Give a weights.npz from dqpp train.")
