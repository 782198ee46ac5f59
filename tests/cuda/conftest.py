import sys

import pytest


@pytest.fixture
def softgpu():
    """The software device, which counts calls and sets limits. A real card offers neither."""
    if "softgpu" not in sys.modules:
        pytest.skip("needs the software device")
    return sys.modules["softgpu"]
