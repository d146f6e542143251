import codecs

import pytest

import safepulse
from safepulse.scenario.command import Command
from safepulse.scenario.files import example_paths
from safepulse.units import format_duration, parse_duration_s
from support.fleets import PAPER_COMMANDS

GOOD = """# 32 °C outside
duration = "1h"
[[fleet]]
devices = 100
[[command]]
at = "10min"
protocol = "sp3"
direction = "down"
width = "3min"
"""


def load(tmp_path, content):
    path = tmp_path / "s.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return safepulse.load_scenario(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("devices", "devises", "[[fleet]] 1: unknown key 'devises'; did you mean 'devices'?"),
        ("100", "100\nambient = 30", "unknown key 'ambient'; did you mean 'ambient_c'?"),
        ("[[command]]", "[[commands]]", "did you mean 'command'?"),
        ("[[fleet]]", "[fleet]", "write it as [[fleet]]"),
        ('"1h"', '"1 fortnight"', "duration: unknown unit 'fortnight'"),
        ('"1h"', "3600", "duration: 3600 is not a duration"),
        ('"1h"', '"-1h"', "is negative"),
        ('"1h"', '"3601s"', "whole steps of 2s"),
        ('"1h"', '"9000d"', "would not fit in memory"),
        ('duration = "1h"', "", "duration: is missing"),
        ("100", "-5", "devices: must be greater than or equal to 1, found -5"),
        ("100", "1.5", "devices: must be a valid integer"),
        ("100", "true", "devices: expected a number, found true"),
        ("100", "1_000_000_000_000", "too many"),
        ("100", "100\nspread = nan", "spread: must be a finite number"),
        ("100", '100\npreset = "papr"', "did you mean 'paper'?"),
        ('"sp3"', '"sp1"', "[[command]] 1: sp1 takes no width"),
        ('"sp3"', '"sp-3"', "did you mean 'sp3'?"),
        ('width = "3min"', "", "sp3 needs a width"),
        ('"3min"', '"0s"', "width must be from 1s to 2h"),
        ('"3min"', '"3min"\ncohort = [0.6, 0.4]', "cohort [0.6, 0.4] must be [low, high]"),
        ('"10min"', '"1h"', "at: 1h is past the end"),
        ('"10min"', '"61s"', "falls inside a step"),
        ('"down"', "down", "line 8"),
        ('"down"', "“down”", "use straight quotes"),
        ("100", "100\nseed = 3", "seed belongs at the top of the file"),
        ("100", "100\nambient_c = 95", "temperatures are in °C"),
        ("100", '100\nweather = "C:\\Users\\w.epw"', "in 'single quotes'"),
        ('duration = "1h"\n[[fleet]]\ndevices = 100', "", "give it to --plan"),
        ("# 32", "version = 2 #", "this release reads version 1, not 2"),
    ],
)
def test_a_wrong_scenario_names_the_file_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(safepulse.InputError) as error:
        load(tmp_path, GOOD.replace(old, new))
    assert str(error.value).startswith(str(tmp_path / "s.toml"))
    assert message in str(error.value)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + GOOD.encode(),
        GOOD.encode("utf-16"),
        GOOD.encode("utf-16-be"),
        GOOD.encode("cp1252"),
        GOOD.replace("\n", "\r\n"),
        GOOD.replace("\n", "\r"),
        GOOD.replace(" = ", "\xa0=\xa0"),
        GOOD.replace('"sp3"', '"SP3"').replace("3min", "3 Minutes"),
    ],
)
def test_a_scenario_as_people_save_it_reads_like_a_clean_one(tmp_path, saved):
    assert load(tmp_path, saved) == load(tmp_path, GOOD)


def test_a_missing_or_huge_file_is_refused(tmp_path):
    with pytest.raises(safepulse.InputError, match="no such file"):
        safepulse.load_scenario(tmp_path / "absent.toml")
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(2**32)
    with pytest.raises(safepulse.InputError, match="limit of 32 MiB"):
        safepulse.load_scenario(tmp_path / "huge.toml")


@pytest.mark.parametrize(
    ("text", "seconds"), [("1.5h", 5400), ("1h 30min", 5400), ("0.1min", 6), ("2d", 172_800)]
)
def test_durations(text, seconds):
    assert parse_duration_s(text) == parse_duration_s(format_duration(seconds)) == seconds


@pytest.mark.parametrize("name", example_paths())
def test_an_example_survives_a_round_trip_through_its_resolved_form(name):
    scenario = safepulse.example(name)
    assert safepulse.load_scenario(scenario.to_dict()) == scenario


@pytest.mark.parametrize("keys", PAPER_COMMANDS.values())
def test_a_command_survives_the_devices_integers(keys):
    command = Command.model_validate({"at": "1min", "cohort": [0.25, 0.75], **keys})
    assert Command.decode(60, command.encode()) == command


def test_scaling_a_fleet_keeps_its_mix():
    scenario = safepulse.load_scenario({"duration": "1h", "fleet": [{"devices": 300}, {"devices": 100}]})
    assert [group.devices for group in scenario.replace(devices=1001).groups] == [751, 250]
    assert [group.devices for group in scenario.replace(devices=2).groups] == [1, 1]
