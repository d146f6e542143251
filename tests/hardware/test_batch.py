"""Many boards from one table."""

import json
from pathlib import Path

import pytest

from safepulse.boards import batch
from safepulse.boards.batch_progress import BatchProgress, Entry
from safepulse.boards.table import read_rows
from safepulse_device.errors import InputError, SafepulseError
from safepulse_hardware import flashing
from safepulse_hardware.held import Held
from safepulse_hardware.virtual import VirtualBoard
from support.tools import ROOT, find_tool


def rows_of(folder, text, encoding="utf-8"):
    (folder / "boards.csv").write_bytes(text.encode(encoding))
    return read_rows(folder / "boards.csv", {"equipment": "cool", "wifi_ssid": "usual"}, Path("board.toml"))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('name,wifi_ssid,wifi_password\nA,"é, b ",0012\nB,,\n', "utf-8"),
        ("My boards;;\r\n\r\nName;Wi-Fi;Password\r\nA;é, b ;0012\r\n;;\r\nB;;\r\n", "utf-8-sig"),
        ("Board\tSSID\tWiFi Password\tNotes\nA\té, b \t0012\tby the door\nB\n", "utf-16"),
        ('name, network, password\nA, "é, b ", 0012\nB, , \n', "utf-8"),
    ],
)
def test_tables_as_people_save_them_keep_their_exact_text(tmp_path, text, encoding):
    found = [row.installation.settings for row in rows_of(tmp_path, text, encoding)]
    assert [(each["ha_name"], each["wifi_ssid"], each["wifi_password"]) for each in found] == [
        ("A", "é, b ", "0012"),
        ("B", "usual", None),
    ]


@pytest.mark.parametrize("text", ["Thermostat\nName\nA\nB\n", "name,ssid\nA,x\nName,SSID,\nB,y\n"])
def test_no_heading_becomes_a_board(tmp_path, text):
    assert [row.name for row in rows_of(tmp_path, text)] == ["A", "B"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name\nA\nTotal\n", "line 3: 'Total' looks like a sum"),
        ("A,horse\n", "no column `name`"),
        ("name,password\nA,horse\na,horse\n", "line 3: 'a' is on line 2"),
        ("name,password\nA,horse,staple\n", "line 2: column 3 has no heading"),
        ("name,password\nA,horsé\n", "encoding"),
        ("name,password\nA,1.23457E+11\n", "format the column as text"),
        ("name,wifi_pasword\nA,horse\n", "did you mean 'wifi_password'"),
        ("name,relay_pin\nA,26\nB,1\n", "line 3, with board.toml: relay_pin"),
    ],
)
def test_a_bad_row_is_named_but_not_its_password(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        rows_of(tmp_path, text, "cp1252")
    assert "hors" not in str(refusal.value)


def test_a_stored_progress_file_is_read_and_written_alike(tmp_path):
    stored = ROOT / "tests/compatibility/v3/boards.progress.json"
    progress = BatchProgress(stored)
    assert progress.entries["246f28a1b3d8"] == Entry("Flat 2", "246f28a1b3d8", done=False)
    progress.path = tmp_path / "again.json"
    progress.save()
    assert progress.path.read_text() == stored.read_text()


def test_each_row_goes_to_one_board_through_failures_interruptions_and_edits(tmp_path, monkeypatch):
    names = {}

    def run(text, *turns):
        waiting = list(turns)

        def flash_chosen(port, choose, image, erase, say, before_commit):
            chip_id, fault = waiting.pop(0)
            chosen = choose(Held(chip_id, {}, names.get(chip_id, {}), None))
            before_commit()
            names[chip_id] = chosen.settings
            if fault:
                raise fault
            return {"problem": None, "firmware": "3"}

        monkeypatch.setattr(batch, "flash_chosen", flash_chosen)
        batch.flash_in_turn(rows_of(tmp_path, text), tmp_path / "boards.csv", "port", None, False, print)

    monkeypatch.setattr(batch, "wait_for_board", lambda *_, **__: "port")
    monkeypatch.setattr(batch, "wait_for_change", lambda _: True)
    with pytest.raises(KeyboardInterrupt):
        run("name\nA\nB\n", ("bad", SafepulseError("no")), ("1", None), ("1", None), ("2", KeyboardInterrupt))
    run("name\nB\nC\nA\n", ("1", None), ("3", None), ("4", None), ("2", None))
    del names["bad"]
    assert {chip: each["ha_name"] for chip, each in names.items()} == {"1": "A", "2": "B", "3": "C"}


@pytest.mark.release
@pytest.mark.wall_clock
def test_virtual_boards_take_turns_behind_a_link(tmp_path, monkeypatch):
    find_tool("micropython")
    monkeypatch.setattr(flashing, "_GREETING_S", 0.3)
    rows, link, said = rows_of(tmp_path, "name,password\nA,horse\nB,staple\n"), tmp_path / "port", []
    with VirtualBoard(tmp_path / "a") as first, VirtualBoard(tmp_path / "b") as second:
        ports = [first.port, second.port]

        def say(line):
            said.append(line)
            assert not line.startswith("Failed")
            if line.startswith("Next"):
                link.unlink(missing_ok=True)
                link.symlink_to(ports.pop(0))

        batch.flash_in_turn(rows, tmp_path / "boards.csv", str(link), None, False, say)
    held = [json.loads((tmp_path / name / "settings.json").read_text()) for name in "ab"]
    assert [(each["ha_name"], each["wifi_password"]) for each in held] == [("A", "horse"), ("B", "staple")]
    assert "horse" not in str(said) + (tmp_path / "boards.progress.json").read_text()


def test_each_row_may_have_its_own_schedule_and_equipment(tmp_path):
    text = "name,Schedule,Time zone,recovery,equipment,cool_pin\n"
    text += 'A,"7am=0, 22:30=2.5",Europe/Berlin,1h,Both,27\nB\n'
    first, second = (row.installation.settings for row in rows_of(tmp_path, text))
    wanted = {"schedule": "07:00=0, 22:30=2.5", "recovery_s": 3_600, "equipment": "both", "cool_pin": 27}
    assert wanted.items() <= first.items() and "schedule" not in second
