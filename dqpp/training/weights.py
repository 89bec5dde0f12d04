"""The joint tracker's weights as a NumPy archive of plain arrays, which loads without running any code."""

import json
from pathlib import Path

import numpy as np

from dqpp.tracking import WEIGHTS_VERSION, load_models
from rttraq.joint.models import Models

# Configs name the loader by this module, though it lives with the tracker, which needs nothing else from here.
__all__ = ["load_models", "save_models"]


def save_models(path: Path, models: Models) -> None:
    arrays = {name: values.cpu().numpy() for name, values in models.state_dict().items()}
    inputs = {name: (models.of(name).inputs, models.of(name).network.enter.in_features) for name in models.roles}
    about = json.dumps({"inputs": inputs, "top_hz": models.top_hz, "recipe": models.recipe})
    np.savez(path, format_version=WEIGHTS_VERSION, spectrum=models.spectrum, about=about, **arrays)
