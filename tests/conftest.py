import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

pytest.register_assert_rewrite("support")


def pytest_addoption(parser):
    parser.addoption(
        "--port", default="virtual", help="A flashed board's serial port, for the hardware-in-the-loop suite."
    )


@pytest.fixture(autouse=True, scope="session")
def _cache_of_this_run(tmp_path_factory):
    """Tests may share it, as a sample's size is part of every key."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SAFEPULSE_CACHE", str(tmp_path_factory.mktemp("responses")))
        yield


@pytest.fixture(autouse=True)
def _note_a_release_test(request, monkeypatch):
    if request.node.get_closest_marker("release"):
        monkeypatch.setenv("SAFEPULSE_IN_RELEASE_TEST", "1")


@pytest.fixture(autouse=True)
def _print_whole_lines(monkeypatch):
    """So that a test can look for a phrase. test_printing.py tests how lines are folded."""
    monkeypatch.setenv("COLUMNS", "1000")


@pytest.fixture
def small_samples(request, monkeypatch):
    """Responses measured on a quarter of the usual devices: quicker, and it can only make a result worse."""
    if not request.node.get_closest_marker("release"):
        monkeypatch.setattr("safepulse.planning.menu._MEASURING_DEVICE_STEPS", 5e9)
        monkeypatch.setattr("safepulse.planning.follower._MEASURING_DEVICE_STEPS", 6e9)
        monkeypatch.setattr("safepulse.planning.trial._CHECKING_DEVICE_STEPS", 1e9)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "wheel" in item.fixturenames:  # one worker builds and installs it for all of them
            item.add_marker(pytest.mark.xdist_group("wheel"))
