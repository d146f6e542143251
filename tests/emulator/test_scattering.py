"""Scattering, old and new boards in one fleet, and the board's agenda, seen from the fleet's power."""

import numpy as np
import pytest

import safepulse
from support.fleets import command, minute_means, run, scenario

TWO_NODE = {"house": "two-node"}
AC, HEAT_PUMP = ({"preset": name, **TWO_NODE} for name in ("air-conditioner", "heat-pump"))
OUTAGE = {"outage": [{"at": "0s", "duration": "10min"}]}
FLEETS = {"paper": TWO_NODE, "air-conditioner": AC, "heat-pump": HEAT_PUMP}
OTHER_FLEETS = {
    "narrow band": AC | {"deadband_c": 0.6},
    "light air": HEAT_PUMP | {"air_share": 0.1},
    "heavy air": TWO_NODE | {"air_share": 0.4},
    "cold day": HEAT_PUMP | {"ambient_c": -5},
}
KNOWN_SHORTFALLS = {
    ("heavy air", "sp3-down"): pytest.mark.xfail(strict=True, reason="20.2% falls to 5.2%, not to 5.05%")
}


def echo_percent(event, firmware, devices, step, group):
    commands = [] if event == "outage" else [command(event, scatter=firmware == 2)]
    top = {"step": step} | (OUTAGE if event == "outage" else {})
    return run(commands, devices, "2h", top, firmware=firmware, **group).metrics.echo_percent


@pytest.mark.parametrize("event", ["sp3-down", "sp3-up", "outage"])
def test_scattering_leaves_a_quarter_of_the_echo(event):
    before, after = (echo_percent(event, firmware, 60_000, "10s", AC) for firmware in (1, 2))
    assert before > 15
    assert after <= before / 4


@pytest.mark.release
@pytest.mark.parametrize(
    ("event", "group"),
    [
        *((event, group) for group in FLEETS.values() for event in ("sp3-down", "sp3-up", "outage")),
        *(
            pytest.param(event, group, marks=KNOWN_SHORTFALLS.get((name, event), ()))
            for name, group in OTHER_FLEETS.items()
            for event in ("sp3-down", "sp3-up")
        ),
        ("outage", {}),
    ],
)
def test_scattering_leaves_a_quarter_of_the_echo_at_full_size(event, group):
    before, after = (echo_percent(event, firmware, 400_000, "2s", group) for firmware in (1, 2))
    assert after <= before / 4


def test_a_ramp_leaves_a_fifth_of_the_naive_shifts_echo():
    shifts = [
        command("naive-shift", shift_c=0.5, **keys) for keys in ({}, {"protocol": "ramp", "within": "15min"})
    ]
    naive, ramp = (
        run([shift], 30_000, "2h", {"step": "10s"}, firmware=2).metrics.echo_percent for shift in shifts
    )
    assert naive > 15
    assert ramp <= naive / 5


def test_a_scattered_pulse_is_as_deep_and_ends_on_time():
    result = run([command("sp3-down", scatter=True)], 20_000, "20min", firmware=2, **TWO_NODE)
    shares = minute_means(result) / result.metrics.baseline_kw
    assert shares[:3].max() < 0.01
    assert shares[3] > 0.9


def test_firmware_2_changes_nothing_until_it_scatters():
    old, new = (run([command("sp3-down")], 2000, "1h", firmware=firmware, **AC) for firmware in (1, 2))
    assert np.array_equal(old.power_kw, new.power_kw)


def test_old_boards_refuse_a_scattered_pulse_that_new_ones_obey():
    fleet = [{"name": "old", "devices": 300}, {"name": "new", "devices": 200, "firmware": 2}]
    quiet = safepulse.load_scenario({"duration": "10min", "fleet": fleet})
    result = safepulse.run(quiet.replace(command=[command("sp3-down", scatter=True)]))
    assert result.outcomes == ({"obeyed": 200, "refused": 300},)
    assert np.array_equal(result.group_power_kw["old"], safepulse.run(quiet).group_power_kw["old"])
    assert not result.group_power_kw["new"][:90].any()


def test_errors_name_the_key():
    with pytest.raises(safepulse.InputError, match=r"command\]\] 1: .* set firmware = 2"):
        scenario([command("sp3-down", scatter=True)])
    with pytest.raises(safepulse.InputError, match="sp1 takes no scatter, which is for sp3"):
        scenario([command("sp1-down", scatter=True)], firmware=2)


def test_a_withdrawn_command_leaves_no_dip():
    result = run([command("sp3-down", at="90min", lead="1h"), {"at": "1h", "protocol": "cancel"}])
    assert result.outcomes == ({"obeyed": 1000}, {"withdrawn": 1000})
    assert np.array_equal(result.power_kw, run().power_kw)


def test_a_ninth_command_finds_no_room_and_a_power_cut_loses_the_rest():
    nine = [command("sp3-down", at=f"{hours}h", lead=f"{hours}h") for hours in range(1, 10)]
    assert run(nine, 10, "10h").outcomes[8] == {"no-room": 10}
    during = command("sp3-down", at="2h", lead="1h 25min")
    result = run([nine[0], during], 10, "3h", {"outage": [{"at": "30min", "duration": "10min"}]})
    assert result.outcomes == ({"missed": 10}, {"missed": 10})


def test_a_frame_is_judged_at_its_own_time_however_long_the_step():
    top = {"step": "1min", "channel": {"delay": "10s"}}
    assert run([command("sp3-down", life="20s")], 10, "1h", top).outcomes == ({"obeyed": 10},)
