import pytest

from support.wheel import Wheel


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    return Wheel(tmp_path_factory.mktemp("wheel"))
