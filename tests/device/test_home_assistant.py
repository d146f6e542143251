"""What the board tells Home Assistant, and when. tests/release tries a real one."""

import textwrap

import pytest

from safepulse.units.zones import clock_rule
from safepulse_device import command as cmd
from support.firmware import UNIX_S, frame, on_board, settings

HEAD = "from home_rig import HomeRig\nrig = HomeRig(20)\nrig.run(10, 100)\n"
NOISY_ROOM = """
    import math, random
    random.seed(1)
    def noisy_second(room_c):
        size = math.sqrt(-2 * math.log(1 - random.random()))
        rig.set_temperature(room_c + 0.02 * size * math.cos(2 * math.pi * random.random()))
        rig.run(1)
"""


def run(folder, script, frames=(), **given):
    given = settings(wifi_ssid="home", ha_host="127.0.0.1", min_off_s=0, min_on_s=0, **given)
    return on_board(folder, HEAD + textwrap.dedent(script), given, frames)


# On a step of the sensor, between two, and where a tenth of a degree rounds
ROOMS = [("ds18b20", 20), ("ds18b20", 20.03125), ("ds18b20", 20.05), ("sht4x", 20), ("sht4x", 20.05)]


@pytest.mark.parametrize("hours", [1, pytest.param(24, marks=pytest.mark.release)])
@pytest.mark.parametrize(("sensor", "room_c"), ROOMS)
def test_a_steady_noisy_room_sends_at_most_1_500_states_a_day(sensor, room_c, hours, tmp_path):
    script = f"""{NOISY_ROOM}
    count = 0
    for _ in range({hours} * 3_600):
        noisy_second({room_c})
        count += len(rig.states)
        rig.states.clear()
    show(count, rig.connections)
    """
    [[count, connections]] = run(tmp_path, script, sensor=sensor)
    print(f"{sensor} at {room_c} °C: {count} states in {hours} h")
    assert 0 < count * 24 / hours <= 1_500
    assert connections == 1


@pytest.mark.parametrize(("sensor", "step_c"), [("ds18b20", 0.125), ("sht4x", 0.1)])
def test_a_tenth_of_a_degree_goes_within_10_s_however_lately_a_state_went(sensor, step_c, tmp_path):
    script = f"""
        for steps in (1, 2, 1, 0, -1, 0):
            room_c = 20 + steps * {step_c}
            rig.set_temperature(room_c)
            show(rig.seconds_to(lambda: abs(rig.states[-1]["temperature_c"] - room_c) < 0.011))
        rig.set_temperature(20.06)
        show(rig.seconds_to(lambda: rig.states[-1]["temperature_c"] > 20.04))
    """
    *waits_s, [small_wait_s] = run(tmp_path, script, sensor=sensor)
    assert max(waits_s) <= [10]
    assert small_wait_s <= 125


def test_in_a_noisy_room_what_was_sent_is_within_a_tenth_10_s_after_each_change(tmp_path):
    script = f"""{NOISY_ROOM}
    for trial in range(200):
        room_c = 20 + trial % 2 / 10
        for _ in range(10):
            noisy_second(room_c)
        show(abs(rig.states[-1]["temperature_c"] - room_c))
        for _ in range(trial % 20):
            noisy_second(room_c)
    """
    assert max(run(tmp_path, script, sensor="sht4x")) < [0.1]


def test_choices_and_events_go_at_once_and_a_countdown_does_not(tmp_path):
    script = """
        def wait(key, value):
            show(rig.seconds_to(lambda: rig.states[-1][key] == value))
        for verb, text, key, value in (
            ("mode", "off", "action", "off"),
            ("mode", "cool", "mode", "cool"),
            ("optout", "on", "opted_out", True),
            ("optout", "off", "opted_out", False),
            ("setpoint", "20.01", "setpoint_c", 20.01),
        ):
            rig.loop.act(verb, text)
            wait(key, value)
        rig.set_temperature(21)
        rig.seconds_until(1)
        wait("action", "cooling")
        rig.set_temperature(19)
        rig.run(30)
        rig.set_temperature(20)
        rig.run(30)
        rig.receive(frames[0])
        wait("event", "sp2")
        rig.run(10)
        rig.states.clear()
        left_s = rig.status()["event_ends_in_s"]
        rig.run(600)
        show(rig.states, left_s - rig.status()["event_ends_in_s"] >= 600)
    """
    shed = frame(1, cmd.SP2, shift_uc=2_000_000, hold_s=3_600)
    *waits_s, countdown = run(tmp_path, script, [shed])
    assert max(waits_s) <= [3]
    assert countdown == [[], True]


def test_a_dead_sensor_is_a_problem_and_the_heater_is_not_called_idle(tmp_path):
    script = """
        for fault in ("pulled", "ok"):
            rig.set_sensor(fault)
            rig.seconds_to(lambda: bool(rig.status()["problem"]) == (fault == "pulled"))
            rig.run(3, 100)
            show(*[rig.states[-1][key] for key in ("problem", "temperature_c", "action")])
        show(rig.configs["binary_sensor"]["device_class"])
    """
    dead, mended, [device_class] = run(tmp_path, script, equipment="heat", mode="heat")
    assert "sensor" in dead[0] and dead[1:] == [None, "off"]
    assert mended[:2] == [None, 20] and mended[2] != "off"
    assert device_class == "problem"


@pytest.mark.parametrize(("flashed_c", "ends_c"), [(20, [5, 35]), (-18, [-28, 35]), (60, [5, 70])])
def test_the_dial_ends_where_the_board_s_range_does_after_a_reboot(flashed_c, ends_c, tmp_path):
    script = f"""
        for end_c in {ends_c}:
            rig.loop.act("setpoint", str(end_c))
            rig.power_up()
            rig.run(5, 100)
            show(rig.configs["climate"]["min_temp"], rig.configs["climate"]["max_temp"])
    """
    assert run(tmp_path, script, setpoint_c=flashed_c) == [ends_c] * 2


@pytest.mark.parametrize("outage", ["refuses", "silent"])
def test_the_board_is_back_within_15_s_of_its_broker(outage, tmp_path):
    script = f"""
        for away_s in list(range(50)) + [600, 1_000]:
            rig.crash("{outage}")
            rig.run(away_s, 500)
            rig.outage = None
            rig.states.clear()
            show(rig.seconds_to(lambda: rig.states))
    """
    assert max(run(tmp_path, script)) <= [15]


@pytest.mark.parametrize("loses_link", [False, True])
def test_a_stall_of_20_s_loses_neither_the_connection_nor_a_set_point(loses_link, tmp_path):
    script = f"""
        stalls_s = [(3, 0), (8, 0), (8, 4), (14, 8)] + [(20, 0), (20, 11)] * 4
        for number, (stall_s, late_s) in enumerate(stalls_s):
            rig.stall(stall_s, late_s)
            world.cells[world.WIFI] = {not loses_link}
            rig.publish("setpoint", str(21 + number))
            rig.run(stall_s, 100)
            world.cells[world.WIFI] = 1
            rig.run(late_s + 5 + number, 100)
            show(rig.states[-1]["setpoint_c"] - number, rig.connections)
    """
    assert run(tmp_path, script) == [[21, 1]] * 12


def test_a_shed_that_is_two_hours_ahead_is_sent_once_and_so_is_its_withdrawal(tmp_path):
    script = """
        rig.loop._uplink._clock.start_unix_s = UNIX_S
        for data in frames:
            rig.run(200)
            rig.states.clear()
            rig.receive(data)
            rig.run(600)
            show(*[[state[key] for key in sorted(state) if "next_event" in key] for state in rig.states])
        show(rig.configs["sensor"]["device_class"])
    """
    frames = [frame(1, cmd.SP2, lead_s=7_200, shift_uc=500_000, hold_s=3_600), frame(2, cmd.CANCEL)]
    [ahead], withdrawn, device_class = run(tmp_path, script, frames)
    assert ahead == ["sp2", "down", pytest.approx(6_988, abs=3), 3_600, pytest.approx(UNIX_S + 7_200, abs=1)]
    assert (withdrawn, device_class) == ([[None] * 5], ["timestamp"])


def test_a_simulated_room_says_so_and_cycles_by_itself(tmp_path):
    script = """
        show(rig.configs["climate"]["device"]["name"], rig.states[-1]["simulated"], rig.states[-1]["action"])
        rig.run(7_200)
        rooms_c = [state["temperature_c"] for state in rig.states[-40:]]
        relays = [state["relay"] for state in rig.states]
        show(min(rooms_c), max(rooms_c), sum(now > then for then, now in zip(relays, relays[1:])), rig.pin)
    """
    first, (least_c, most_c, starts, level) = run(tmp_path, script, sensor="simulated")
    assert first == ["safepulse (simulated room)", True, "cooling"]
    assert (least_c, most_c) == pytest.approx((19.5, 20.5), abs=0.1) and 4 <= starts <= 7 and level == -1


def test_an_event_is_skipped_and_the_next_change_is_shown_for_a_heat_pump(tmp_path):
    script = """
        rig.loop._uplink._clock.start_unix_s = UNIX_S
        rig.set_temperature(30)
        rig.publish("mode", "cool")
        rig.run(40)
        rig.receive(frames[0])
        rig.run(5)
        for skip in ("ON", "OFF"):
            show(*[rig.states[-1][key] for key in ("event", "skipping", "action", "next_change_unix_s")])
            rig.publish("skip", skip)
            rig.run(5)
        state, configs = rig.states[-1], rig.configs
        show(state["skipping"], state["next_change_setpoint_c"], configs["climate"]["modes"])
        show(configs["Skip event"]["command_topic"], len({each["unique_id"] for each in configs.values()}))
    """
    given = {"equipment": "heat-pump", "valve_pin": 27, "valve_on": "cool", "schedule": "06:00=0, 22:00=3"}
    shed = frame(1, cmd.SP2, shift_uc=500_000, hold_s=3_600)
    ten_pm = pytest.approx(UNIX_S + 14 * 3_600, abs=1)
    assert run(tmp_path, script, [shed], clock_rule=clock_rule("UTC"), **given) == [
        ["sp2", False, "cooling", ten_pm],
        [None, True, "cooling", ten_pm],
        [False, 27, ["off", "heat", "cool"]],
        ["~/skip/set", 6],
    ]
