import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"), reason="needs torch's private devices"
)
def test_every_part_gives_the_same_on_another_device():
    done = subprocess.run(
        [sys.executable, "-P", Path(__file__).with_name("second_device.py")], capture_output=True, text=True
    )
    assert done.returncode == 0 and done.stdout.endswith("training step\n"), done.stdout + done.stderr[-3000:]
