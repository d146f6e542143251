import pytest

import safepulse
from safepulse.scenario.files import to_toml
from safepulse.scenario.variants import vary
from safepulse.units.us_keys import US_KEYS

SHIFT = {"at": "10min", "protocol": "sp2", "direction": "down"}


def load(commands=(), **keys):
    return safepulse.load_scenario({"duration": "1h", "fleet": [{"devices": 1, **keys}], "command": commands})


@pytest.mark.parametrize(
    ("key", "value", "si"),
    [
        ("setpoint_f", 77, 25),
        ("ambient_f", -76, -60),
        ("mains_f", 50, 10),
        ("deadband_f", 1.8, 1),
        ("comfort_f", 9, 5),
        ("setpoint_spread_f", 3.6, 2),
        ("thermal_tons", 3, 10.5506),
        ("thermal_btu_per_h", 36_000, 10.5506),
        ("gain_btu_per_h", 3412.14, 1),
        ("eer", 10.2364, 3),
        ("seer", 14, 3.4465),
    ],
)
def test_a_us_key_is_stored_in_si(key, value, si):
    scenario = load(**{key: value})
    assert getattr(scenario.groups[0], US_KEYS[key].si_key) == pytest.approx(si, abs=1e-4)
    assert key not in to_toml(scenario)


def test_a_limit_itself_is_allowed():
    assert load(preset="heat-pump", firmware=2, frost_f=33.8).groups[0].frost_c == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"setpoint_f": 75, "setpoint_c": 24}, "setpoint_c and setpoint_f are two spellings"),
        ({"thermal_tons": 3, "thermal_btu_per_h": 36_000}, "thermal_tons and thermal_btu_per_h are two"),
        ({"seer": 14, "cop": 3}, "cop and seer are two"),
        ({"commands": [SHIFT | {"shift_f": 1, "shift_c": 1}]}, "shift_c and shift_f are two"),
        ({"ambient_f": 150}, "ambient_f: must be a number from -76 to 140 °F, found 150"),
        ({"thermal_tons": 36_000}, "to 284.3451 tons, found 36000"),
        ({"seer": 40}, "from 5 to 28"),
        ({"deadband_f": True}, "deadband_f: must be a number"),
        ({"deadband_f": float("nan")}, "deadband_f: must be a number"),
        ({"ambient_f": 90, "weather": "w.csv"}, "weather takes the place of ambient_f"),
        ({"preset": "heat-pump", "seer": 14}, "seer rates cooling"),
        ({"thermal_btu": 1}, "did you mean 'thermal_btu_per_h'"),
        ({"shift_f": 1}, "unknown key 'shift_f'"),
        ({"ambient_c": 95}, "write ambient_f for °F"),
    ],
)
def test_a_wrong_us_key_is_refused_in_its_own_unit(keys, message):
    with pytest.raises(safepulse.InputError, match=message):
        load(**keys)


def test_a_sweep_in_us_units_replaces_the_si_value():
    scenario = load([SHIFT | {"shift_f": 0.9}], setpoint_c=22)
    assert scenario.commands[0].shift_c == 0.5
    assert [each.groups[0].setpoint_c for each in vary(scenario, "fleet.setpoint_f=68,77")[1].values()] == [
        20,
        25,
    ]
    assert vary(scenario, "command.shift_f=1.8")[1]["1.8"].commands[0].shift_c == 1
