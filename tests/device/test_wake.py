import pytest

from safepulse_device import command as cmd
from safepulse_device import controller, wake
from safepulse_device import state as st
from support.thermostat import booted, make_command, window

NEVER_S = 1_073_741_823


@pytest.fixture
def state():
    state = st.new_state()
    wake.open_window(state, -100, 100)
    return state


@pytest.mark.parametrize(
    ("reading", "limit", "drift", "answer", "low", "high"),
    [
        (9, 10, 1, False, -100, 10),
        (10, 10, 1, True, 9, 100),
        (11, 10, 1, True, 9, 100),
        (11, 10, -1, False, 10, 100),
        (10, 10, -1, True, -100, 11),
        (9, 10, -1, True, -100, 11),
        (0, 500, 1, False, -100, 100),
        (0, -500, -1, False, -100, 100),
    ],
)
def test_reached_narrows_the_window_to_where_its_answer_holds(
    state, reading, limit, drift, answer, low, high
):
    assert wake.reached(state, reading, limit, drift) == answer
    assert window(state) == (low, high, NEVER_S)


def test_due_keeps_the_earliest_deadline_still_ahead(state):
    assert wake.due(state, 50, 50) and wake.due(state, 51, 50)
    assert window(state) == (-100, 100, NEVER_S)
    assert [wake.due(state, 49, at_s) for at_s in (70, 50, 60)] == [False] * 3
    assert window(state) == (-100, 100, 50)
    wake.wake_now(state)
    assert window(state) == (-100, 100, -NEVER_S)


def test_a_thermostat_sleeps_until_its_edge_or_its_timer():
    state = booted(min_on_s=120, firmware=1)
    controller.tick(state, 10, 20_000_000, 0)
    assert window(state) == (-50_000_000, 20_500_000, NEVER_S)
    controller.tick(state, 20, 20_500_000, 0)
    assert window(state) == (19_500_000, 110_000_000, NEVER_S)
    controller.tick(state, 30, 19_500_000, 0)
    assert window(state) == (-50_000_000, 110_000_000, 140)  # no reading matters until the timer ends
    assert controller.tick(state, 139, 20_000_000, 0) == 1
    assert window(state) == (-50_000_000, 110_000_000, 140)
    assert controller.tick(state, 140, 20_000_000, 0) == 1
    assert window(state) == (19_500_000, 110_000_000, NEVER_S)


@pytest.mark.parametrize(
    "news",
    [
        lambda state: controller.obey(state, 20, make_command(cmd.SP1, cmd.UP), False),
        lambda state: controller.obey(state, 20, make_command(cmd.CANCEL), False),
        lambda state: controller.set_band(state, st.COOL, 21_000_000, 1_000_000),
        lambda state: controller.set_opt_out(state, True),
        lambda state: controller.boot(state, 20),
        lambda state: controller.tick(state, 20, 20_000_000, 31),
    ],
    ids=["command", "cancel", "owner", "opt-out", "boot", "stale"],
)
def test_news_wakes_it_at_once(news):
    state = booted()
    controller.tick(state, 10, 20_000_000, 0)
    news(state)
    assert state[st.WAKE_AT_S] == -NEVER_S
