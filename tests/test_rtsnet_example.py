import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLE = Path(__file__).parents[1] / "examples" / "rtsnet_lorenz.py"


def test_the_ekf_has_the_published_errors(shared_data):
    example = runpy.run_path(str(EXAMPLE))
    published = {10: 24.69, 0: 12.20, -10: -6.34, -20: -15.57, -30: -26.42}
    with np.load(shared_data("lorenz_rtsnet.npz")) as data:
        ours = {level: example["ekf"](data, level) for level in published}
    assert ours == pytest.approx(published, abs=0.01)  # One unit of the last published digit.
