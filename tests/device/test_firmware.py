"""What has gone wrong in other thermostats, tried against the firmware's loop on real MicroPython."""

import json
from itertools import pairwise

import pytest

from safepulse_device import command as cmd
from safepulse_device import receiver
from support.firmware import frame, on_board, settings

SHIFT = {"shift_uc": 1_000_000, "hold_s": 3_600}


@pytest.mark.parametrize(("equipment", "temperature_c"), [("cool", 25), ("heat", 15)])
@pytest.mark.parametrize("active_low", [False, True])
def test_the_relay_starts_off_and_rests_before_it_runs(equipment, temperature_c, active_low, tmp_path):
    script = f"rig = Rig({temperature_c}); show(rig.pin, rig.seconds_until({int(not active_low)}))"
    given = settings(equipment=equipment, relay_active_low=active_low, dither=512)
    assert on_board(tmp_path, script, given) == [[active_low, 300 + 150]]


def test_real_time_is_never_less_than_a_timer(tmp_path):
    script = """
        rig = Rig()
        for number in range(12_000):
            rig.set_temperature(15 if rig.pin else 25)
            pass_ms = 1 + number * 7_919 % 997
            rig.run(1, pass_ms if pass_ms > 500 else 1_000 - pass_ms)
        show(rig.switches)
    """
    switches = on_board(tmp_path, script, settings())[0][0]
    assert len(switches) > 30
    for (start_ms, level), (end_ms, _) in pairwise([(0, 0), *switches]):
        assert 0 <= end_ms - start_ms - (120_000 if level else 300_000) < 3_000


def test_a_failing_link_and_repeated_commands_neither_restart_nor_shrink_a_minimum_run(tmp_path):
    script = """
        class Uplink:
            polls = 0
            def __init__(self, settings, on_frame, owner):
                self.on_frame = on_frame
            def unix_s(self):
                return UNIX_S + rig.loop.now_s
            def status(self):
                raise ValueError("secret")
            def poll(self):
                Uplink.polls += 1
                if rig.pin and frames:
                    self.on_frame(memoryview(unhexlify(frames.pop(0))))
                raise (MemoryError if Uplink.polls % 2 else OSError)("secret")
        rig = Rig(20.6)
        rig.loop._uplink = Uplink(None, rig.loop._on_frame, None)
        rig.seconds_until(1)
        rig.set_temperature(20.2)
        show(rig.seconds_until(0), len(frames), rig.status()["network"])
    """
    frames = [frame(1 + number // 2, cmd.SP3, width_s=600) for number in range(10)]
    ((run_s, unsent, network),) = on_board(tmp_path, script, settings(wifi_ssid="home"), frames)
    assert 120 <= run_s <= 121
    assert (unsent, network) == (0, {"last_exception": "ValueError"})


def test_crossing_the_tick_wrap_twice_has_no_effect(tmp_path):
    script = """
        rig = Rig(20)
        for crossing, data in enumerate(frames):
            rig.set_temperature(19)
            rig.run(1_000)
            for pass_ms in (1_000_000, 1_000):
                rig.run((2**30 * (crossing + 1) - rig.elapsed_ms) // 1_000 - 60, pass_ms)
            rig.set_temperature(20.6)
            rig.seconds_until(1)
            rig.set_temperature(20.2)
            rig.run(5)
            before_ms = clock.ticks_ms()
            show(rig.receive(data), rig.seconds_until(0), clock.ticks_ms() < before_ms, rig.seconds_until(1))
        show(rig.switches)
    """
    frames = [frame(n, cmd.SP3, at_s=n * 2**30 // 1_000 - 100, width_s=400) for n in (1, 2)]
    *crossings, switches = on_board(tmp_path, script, settings(), frames)
    for reason, run_s, has_wrapped, pulse_s in crossings:
        assert (reason, has_wrapped) == (receiver.ACCEPTED, True)
        assert run_s >= 115 and 399 <= pulse_s <= 400  # the relay's guard may take one pass from the pulse
    (tmp_path / "replay.json").unlink()
    *elsewhere, same_switches = on_board(
        tmp_path, "\n        clock.advance(2**28)" + script, settings(), frames
    )
    assert [row[2] for row in elsewhere] == [False, False] and same_switches == switches


def test_a_power_cut_at_each_step_of_a_save_leaves_the_old_or_the_new(tmp_path):
    script = """
        import os
        from safepulse_device import storage
        class PowerCut(BaseException):
            pass
        def spend():
            global steps_left
            steps_left -= 1
            if steps_left < 0:
                raise PowerCut
        class File:
            def __init__(self, name, mode):
                spend()
                self.file = open(name, mode)
            def __enter__(self):
                return self
            def __exit__(self, *error):
                self.file.close()
            def write(self, text):
                for letter in text:
                    spend()
                    self.file.write(letter)
        class Os:
            stat = os.stat
            def rename(old, new):
                spend()
                os.rename(old, new)
                spend()
        rig = Rig()
        rig.loop.act("setpoint", "18")
        for steps in range(140):
            steps_left = steps
            storage.open, storage.os = File, Os
            try:
                rig.loop.act("setpoint", "23")
            except PowerCut:
                pass
            storage.open, storage.os = open, os
            rig.power_up()
            show(rig.status()["setpoint_c"], rig.status()["problem"])
    """
    outcomes = on_board(tmp_path, script, settings())
    old = outcomes.count([18, None])
    assert 100 < old < 140 and outcomes[old:] == [[23, None]] * (140 - old)


def test_the_days_events_are_unknown_after_a_boot_until_a_frame_dates_them(tmp_path):
    script = """
        rig = Rig(20)
        for data in frames:
            rig.run(10)
            show(rig.status()["events_today"])
            rig.receive(data)
            rig.run(1)
            show(rig.status()["events_today"])
            rig.power_up()
    """
    frames = [frame(1, cmd.SP2, **SHIFT), frame(2, cmd.CANCEL)]
    assert on_board(tmp_path, script, settings(), frames) == [[0], [1], [None], [1]]


def test_an_obeyed_frame_is_refused_after_a_power_cut_and_the_cap_survives(tmp_path):
    script = """
        rig = Rig(20)
        for data in frames:
            rig.run(10)
            reason = rig.receive(data)
            rig.run(1)
            outcome = rig.status()["outcome"]
            rig.power_up()
            show(reason, outcome)
            if outcome == "capped":
                rig.run(90_000, 10_000)
    """
    first, second, third = (frame(sequence, cmd.SP2, **SHIFT) for sequence in (1, 2, 2**63))
    frames = [first, first, second, third, frame(2**63 + 1, cmd.SP2, at_s=90_000, **SHIFT)]
    assert on_board(tmp_path, script, settings(events_per_day=2), frames) == [
        [receiver.ACCEPTED, "obeyed"],
        [receiver.REPLAYED, None],
        [receiver.ACCEPTED, "obeyed"],
        [receiver.ACCEPTED, "capped"],
        [receiver.ACCEPTED, "obeyed"],
    ]
    assert json.loads((tmp_path / "replay.json").read_text())["sequence"] == 2**63 + 1


def test_a_flood_of_frames_does_not_wear_the_flash(tmp_path):
    script = """
        import os
        from safepulse_device import storage
        class Os:
            stat, saves = os.stat, 0
            def rename(old, new):
                Os.saves += 1
                os.rename(old, new)
        storage.os = Os
        rig = Rig(20)
        rig.run(10)
        for data in frames:
            rig.receive(data)
            rig.loop.act("setpoint", "20")
            for temperature_c in (15, 25):
                rig.set_temperature(temperature_c)
                rig.run(4)
        show(Os.saves, rig.status()["frames"])
    """
    frames = [frame(n, cmd.SP2, **SHIFT) if n % 2 else frame(n, cmd.CANCEL) for n in range(1, 101)]
    assert on_board(tmp_path, script, settings(events_per_day=3, min_off_s=0, min_on_s=0), frames) == [
        [6, {"accepted": 100}]
    ]


def test_a_command_that_cannot_be_recorded_is_not_obeyed(tmp_path):
    (tmp_path / "replay.json.new").mkdir()
    script = "rig = Rig(20); rig.run(9); rig.receive(frames[0]); rig.run(1); show(rig.status())"
    status = on_board(tmp_path, script, settings(), [frame(1, cmd.SP2, **SHIFT)])[0][0]
    assert (status["event"], status["outcome"]) == (None, "not-saved")
    assert status["problem"].startswith("replay.json cannot be saved")


@pytest.mark.parametrize("text", ["", '{"version": 1, "seq', '{"version": 1, "sequence": "5"}', "[]"])
def test_with_damaged_records_control_goes_on_and_only_new_frames_count(text, tmp_path):
    (tmp_path / "replay.json").write_text(text)
    (tmp_path / "owner.json").write_text(text)
    script = "rig = Rig(); rig.run(400); show(rig.pin, rig.status()['problem'], *map(rig.receive, frames))"
    frames = [frame(1, cmd.SP1), frame(2, cmd.SP1, at_s=400)]
    ((pin, problem, *reasons),) = on_board(tmp_path, script, settings(), frames)
    assert (pin, reasons) == (1, [receiver.REPLAYED, receiver.ACCEPTED]) and "damaged" in problem


def test_a_command_waits_for_its_start_and_only_on_a_board_that_it_addresses(tmp_path):
    script = """
        rig = Rig(20)
        rig.run(9)
        for data in frames:
            rig.receive(data)
        for seconds in (490, 1, 100):
            rig.run(seconds)
            status = rig.status()
            show(status["waiting"], status["event"], status["outcome"])
    """
    frames = [
        frame(1, cmd.SP2, lead_s=500, **SHIFT),
        frame(2, cmd.NAIVE_SWITCH, lead_s=550, width_s=60),
        frame(3, cmd.SP1, lead_s=900, low=1),
    ]
    assert on_board(tmp_path, script, settings(), frames) == [
        [2, None, "not-addressed"],
        [1, "sp2", "obeyed"],
        [0, "sp2", "refused"],
    ]


def test_bad_set_points_are_refused_and_the_next_good_one_works(tmp_path):
    bad = [
        "nan",
        "inf",
        "",
        " ",
        "21.",
        "-",
        ".5",
        "2e1",
        "21,5",
        "21.5.1",
        "--5",
        "2_1",
        "85.001",
        "-31",
        "9" * 99,
    ]
    script = f"""
        from safepulse_device.errors import InputError
        rig = Rig()
        for text in {[*bad, "21.5", "-0.25", " 21.1111111 "]}:
            try:
                rig.loop.thermostat.set_setpoint(text)
                show(rig.status()["setpoint_c"])
            except InputError:
                show("refused", rig.status()["setpoint_c"])
    """
    shown = on_board(tmp_path, script, settings(setpoint_c=5))
    assert shown == [["refused", 5]] * len(bad) + [
        [21.5],
        [-0.25],
        [21.111],
    ]


def test_the_owners_choices_outlast_new_settings(tmp_path):
    on_board(
        tmp_path, "rig = Rig(); rig.loop.act('setpoint', '23'); rig.loop.act('optout', 'on')", settings()
    )
    status = on_board(tmp_path, "show(Rig().status())", settings(setpoint_c=12, mode="off"))[0][0]
    assert [status[key] for key in ("setpoint_c", "opted_out", "mode", "problem")] == [23, True, "cool", None]


def test_the_status_in_an_event_shows_both_set_points_and_the_end(tmp_path):
    script = """
        rig = Rig(20.6)
        rig.run(500)
        rig.receive(frames[0])
        rig.set_temperature(19.4)
        rig.run(100)
        show(rig.loop.thermostat.status())
    """
    assert on_board(tmp_path, script, settings(), [frame(1, cmd.SP2, **SHIFT)])[0][0] == {
        "temperature_c": 19.375,
        "setpoint_c": 20,
        "setpoint_in_force_c": 21,
        "mode": "cool",
        "relay": False,
        "opted_out": False,
        "serving": "cool",
        "skipping": False,
        "next_change_in_s": None,
        "next_change_setpoint_c": None,
        "event": "sp2",
        "event_ends_in_s": 3_501,
        "returning": False,
        "next_event": None,
        "next_event_in_s": None,
        "next_event_direction": None,
        "next_event_length_s": None,
        "setpoint_range_c": [5, 35],
        "holding": None,
        "problem": None,
    }


@pytest.mark.parametrize(("opt_out", "least_c", "most_c"), [("off", 22.4, 22.6), ("on", 20.5, 21.6)])
def test_in_a_long_shed_the_comfort_limit_and_the_opt_out_both_win(opt_out, least_c, most_c, tmp_path):
    script = f"""
        rig, room_c, hottest_c = Rig(20), 20, 0
        for second in range(7_200):
            room_c += (40 - room_c - 45 * rig.pin) / 10_000
            rig.set_temperature(room_c)
            rig.run(1)
            hottest_c = max(hottest_c, room_c)
            if second == 900:
                rig.receive(frames[0])
            if second == 1_300:
                show(rig.status()["event"])
                rig.loop.act("optout", {opt_out!r})
        show(hottest_c)
    """
    (event,), (hottest_c,) = on_board(tmp_path, script, settings(), [frame(1, cmd.SP3, width_s=7_200)])
    assert event == "sp3" and least_c < hottest_c < most_c


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "settings.json is missing"),
        (b'{"equipment": "co', "settings.json is damaged"),
        (b'{"equipment": "cool"}'.decode().encode("utf-16"), "settings.json is damaged"),
        (b" " * 5_000, "larger than 4096"),
        (b'{"equipment": "cool", "relay_pin": 0}', "Setting relay_pin"),
    ],
)
def test_damaged_settings_drive_no_pin_and_the_console_says_why(text, cause, tmp_path):
    if text:
        (tmp_path / "settings.json").write_bytes(text)
    script = (
        "rig = Rig(); rig.run(900); show(sum(world.cells[world.PINS:]), rig.loop.act('hello', '')['problem'])"
    )
    ((driven, problem),) = on_board(tmp_path, script)
    assert driven == 0 and cause in problem


@pytest.mark.parametrize("error", ["KeyboardInterrupt", "MemoryError", "SystemExit", "ZeroDivisionError"])
def test_any_exit_opens_the_relay_and_leaves_the_watchdog_running(error, tmp_path):
    script = f"""
        from safepulse_device import firmware
        run_once = Loop.run_once
        def run_until_on(loop):
            clock.advance(1_000)
            run_once(loop, 0)
            if loop.relay.closed:
                show(world.cells[world.PINS + 26] - 1)
                raise {error}
        Loop.run_once = run_until_on
        world.cells[world.TEMPERATURE_UC] = 25_000_000
        try:
            firmware.main()
        except BaseException:
            pass
        show(world.cells[world.PINS + 26] - 1, world.cells[world.WATCHDOG_MS])
    """
    restart_ms = 60_000 if error == "KeyboardInterrupt" else 30_000
    assert on_board(tmp_path, script, settings(relay_active_low=True)) == [[0], [1, restart_ms]]
