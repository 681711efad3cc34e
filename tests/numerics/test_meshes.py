import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.extended
def test_every_kind_of_mesh_gives_the_values_and_gradients_of_one_device():
    script = Path(__file__).with_name("on_two_devices.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr[-3000:]
