import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

pytest.register_assert_rewrite("support")
os.environ.setdefault("COLUMNS", "200")


def pytest_addoption(parser):
    parser.addoption(
        "--port", default="virtual", help="A flashed board's serial port, for the hardware-in-the-loop suite."
    )
