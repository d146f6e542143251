"""What a board has stored outlasts an upgrade from 1.0, and a power cut at any write."""

import json
import shutil

import pytest

from safepulse_device import settings
from safepulse_hardware import flashing, prompt
from safepulse_hardware.flashing import Installation, flash
from safepulse_hardware.link import Link
from safepulse_hardware.virtual import VirtualBoard
from support.firmware import on_board
from support.tools import ROOT, find_tool

V1_BOARD = ROOT / "tests" / "compatibility" / "v1" / "board"
OLD = {"main.py": "booted = 'old'", "a.mpy": "old a" * 40, "settings.json": "old", "gone.py": "old"}
NEW = {"main.py": "booted = 'new'", "a.mpy": "new a" * 40, "settings.json": "new", "b.mpy": "new b"}


@pytest.fixture(autouse=True)
def _micropython():
    find_tool("micropython")


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_a_1_0_board_keeps_its_owners_choices_its_replay_record_and_its_handed_over_key(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(flashing, "_GREETING_S", 0.3)
    folder = shutil.copytree(V1_BOARD, tmp_path / "flash")
    stored = contents(folder)
    old = json.loads(stored.pop("settings.json"))
    wanted = settings.validate({"equipment": "cool", "public_key": old["public_key"]})
    with VirtualBoard(folder) as board:
        hello = flash(board.port, Installation(wanted))
        with Link(board.port) as link:
            status = link.status()
    assert (hello["key_id"], hello["key_in_force"]) == ("fe3d7d6a", "046e670f")
    assert [status[key] for key in ("setpoint_c", "opted_out", "sequence")] == [22.5, True, 41]
    assert {name: (folder / name).read_text() for name in stored} == stored
    assert old.items() <= json.loads((folder / "settings.json").read_text()).items()


def test_a_cut_at_any_write_of_a_record_leaves_the_old_or_the_new(tmp_path):
    script = """
        from cut_flash import power_up
        from safepulse_device.storage import Flash
        chip = power_up()
        Flash()["owner.json"] = {"kept": True}
        for number, size in enumerate((10, 600, 600, 10, 10)):  # littlefs keeps small files in their folder
            chip = power_up(chip.image)
            Flash()["key.json"] = {"number": number, "text": str(number) * size}
            found = []
            for image in chip.cuts():
                power_up(image)
                found.append([Flash().get("owner.json"), Flash().get("key.json")])
                Flash()["key.json"] = {}  # and the next save works
            show(*found)
    """
    old = None
    saves = on_board(tmp_path, script)
    for number, (size, found) in enumerate(zip((10, 600, 600, 10, 10), saves, strict=True)):
        new = {"number": number, "text": str(number) * size}
        assert all(owner == {"kept": True} and record in (old, new) for owner, record in found)
        assert (found[0][1], found[-1][1]) == (old, new)
        old = new


def upload(board):
    with prompt.stopped_at_prompt(board.port) as stopped:
        files = {name: text.encode() for name, text in NEW.items()}
        main = files.pop("main.py")
        stopped.install(files, main, ["gone.py"])


def test_a_cut_at_any_write_of_an_upload_boots_all_the_old_files_or_all_the_new(tmp_path, monkeypatch):
    """What the flasher sends to a virtual board is run again on littlefs."""
    commands, run = [], prompt._Transport.exec

    def record(transport, command, *arguments):
        result = run(transport, command, *arguments)
        if "print(" not in command:
            commands.append(command)
        return result

    monkeypatch.setattr(prompt._Transport, "exec", record)
    for name, text in OLD.items():
        (tmp_path / name).write_text(text)
    with VirtualBoard(tmp_path) as board:
        upload(board)
    assert contents(tmp_path) == NEW
    script = f"""
        import machine
        from cut_flash import power_up, read
        def boot():
            exec(read("main.py"), {{}})
        machine.reset = boot
        chip = power_up()
        for name, text in {OLD!r}.items():
            with open(name, "w") as file:
                file.write(text)
        chip, names = power_up(chip.image), {{}}
        for command in {commands!r}:
            exec(command, names)
        for image in chip.cuts():
            again = power_up(image)
            boot()
            for image in list(map(bytes, again.cuts()))[::4] + [again.image]:  # and a second cut
                power_up(image)
                boot()
                show({{name: read(name) for name in {list(OLD | NEW)} if read(name) is not None}})
    """
    found = [files for (files,) in on_board(tmp_path, script)]
    assert all(files in (OLD, NEW) for files in found)
    assert found.count(OLD) > 10 and found.count(NEW) > 10


def test_the_flasher_finishes_an_upload_that_the_board_has_not(tmp_path, monkeypatch):
    run = prompt._Transport.exec

    def skip_the_finisher(transport, command, *arguments):
        return b"" if "def unless_done" in command[:40] and command[:2] != "w(" else run(transport, command)

    with VirtualBoard(tmp_path) as board, prompt.stopped_at_prompt(board.port) as stopped:
        monkeypatch.setattr(prompt._Transport, "exec", skip_the_finisher)
        stopped.install({"a.mpy": b"new"}, b"pass")
        monkeypatch.undo()
        assert not (tmp_path / "a.mpy").exists()
        stopped.finish_earlier_install()
        assert contents(tmp_path) == {"a.mpy": "new", "main.py": "pass"}


@pytest.mark.parametrize(("flashed_c", "wanted_c"), [(4, 4), (24, 22.5)])
def test_a_1_0_rooms_set_point_is_kept_for_a_room_but_not_for_a_fridge(flashed_c, wanted_c, tmp_path):
    with VirtualBoard(shutil.copytree(V1_BOARD, tmp_path / "flash")) as board:
        flash(board.port, Installation(settings.validate({"equipment": "cool", "setpoint_c": flashed_c})))
        with Link(board.port) as link:
            status = link.status()
    assert (status["setpoint_c"], status["opted_out"]) == (wanted_c, True)
    assert ("set point" in (status["problem"] or "")) == (flashed_c == 4)
