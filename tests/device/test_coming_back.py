"""What a board makes of kept frames, of a corrected clock, and of a command that comes right after a boot."""

import json
from itertools import permutations

import pytest

from safepulse_device import agenda, receiver
from safepulse_device import command as cmd
from safepulse_device.settings import validate
from safepulse_device.thermostat import Thermostat
from support import servers
from support.firmware import UNIX_S, frame, on_board, settings
from support.tools import ROOT

HALF = {"high": cmd.POSITIONS // 2}


def shed(sequence, lead_s, **more):
    return frame(sequence, cmd.SP3, lead_s=lead_s, **{"width_s": 60} | more)


class Files(dict):
    writes = 0

    def __setitem__(self, name, record):
        self.writes += 1
        super().__setitem__(name, json.loads(json.dumps(record)))


class Board:
    """A cooler whose times are seconds from UNIX_S. `starts` are the seconds at which an event began."""

    def __init__(self, files=None, **given):
        self.files, self.now_s, self.starts = Files(files or {}), 0, []
        self._settings = validate(settings(min_off_s=0, min_on_s=0, position=0, dither=0, **given))
        self.reboot()

    def reboot(self):
        self.thermostat, self._boot_s = Thermostat(self._settings, self.files), self.now_s
        self.thermostat.step(0, 20_000_000, 0)

    def hear(self, data, error_s=0):
        return self.thermostat.receive(data, UNIX_S + self.now_s + error_s)

    def recall(self, *frames):
        for data in frames:
            self.thermostat.inbox.recall(data, UNIX_S + self.now_s)

    def run_to(self, until_s):
        while self.now_s < until_s:
            self.now_s += 1
            before = self.thermostat.status()["event"]
            # A short cycle, so that each event is soon over.
            self.thermostat.step(self.now_s - self._boot_s, (19_000_000, 21_000_000)[self.now_s // 10 % 2], 0)
            if self.thermostat.status()["event"] and not before:
                self.starts.append(self.now_s)
        return self.starts


def test_kept_frames_in_any_order_leave_only_what_no_later_cancel_covers():
    kept = [shed(1, 300, **HALF), shed(2, 600), frame(3, cmd.CANCEL, life_s=0, **HALF), shed(4, 900, **HALF)]
    for order in permutations(kept):
        board = Board()
        board.run_to(100)
        board.recall(*order, *order)
        assert board.run_to(1_000) == [600, 900]


def test_the_next_event_is_the_first_that_no_waiting_cancel_withdraws():
    board = Board()
    for data, start_s in [
        (frame(1, cmd.CANCEL, lead_s=50), None),
        (shed(2, 900), 900),
        (shed(3, 600, **HALF), 600),
        (frame(4, cmd.CANCEL, lead_s=600), 600),  # the older of two equal starts goes first
        (frame(5, cmd.CANCEL, lead_s=599, **HALF), None),
        (shed(6, 800), 800),
    ]:
        board.hear(data)
        entry = board.thermostat.inbox.next_event()
        assert (entry and entry[agenda.START_S]) == start_s
    assert board.run_to(1_000) == [800]


def test_an_older_command_that_starts_later_outlasts_a_power_cut_and_nothing_starts_twice():
    board, kept = Board(), [shed(1, 900), shed(2, 100)]
    for data in kept:
        board.hear(data)
    for cut_s in (50, 100, 400, 900):
        board.run_to(cut_s)
        board.reboot()
        board.recall(*kept)
    assert [board.hear(data) for data in kept] == [receiver.REPLAYED] * 2
    assert board.run_to(1_500) == [100, 900]


def test_a_kept_command_is_not_started_late_nor_believed_without_its_signature():
    board = Board()
    board.run_to(101)
    board.recall(shed(1, 100), shed(2, 200)[:-4] + b"fake", b"", bytes(352), bytes(600))
    assert board.run_to(400) == []


@pytest.mark.parametrize("is_cancel_live", [True, False])
def test_a_withdrawn_command_stays_withdrawn_though_the_broker_keeps_only_its_frame(is_cancel_live):
    board = Board()
    for number in range(3):  # in quick succession, which idle cancels would not be saved in
        at_s = board.now_s
        command, cancel = (
            shed(2 * number + 1, 500, at_s=at_s),
            frame(2 * number + 2, cmd.CANCEL, at_s, life_s=5),
        )
        board.hear(command)
        board.run_to(at_s + (1 if is_cancel_live else 40))
        (board.hear if is_cancel_live else board.recall)(cancel)
        board.run_to(at_s + 50)
    board.reboot()
    board.recall(command)
    assert board.hear(command) == receiver.REPLAYED
    assert board.run_to(1_000) == []


def test_a_cancel_that_expired_while_the_board_was_away_ends_its_event_but_no_later_one():
    board, cancel = Board(), frame(2, cmd.CANCEL, at_s=10, life_s=5)
    board.hear(shed(1, 5, width_s=3_600))
    board.run_to(60)
    board.recall(cancel)
    board.run_to(200)
    assert (board.starts, board.thermostat.status()["event"]) == ([5], None)
    board.hear(shed(3, 5, at_s=200, width_s=3_600))
    board.run_to(210)
    board.recall(cancel)
    board.run_to(400)
    assert board.thermostat.status()["event"] == "sp3"


@pytest.mark.parametrize("step", [1, -1])
def test_more_kept_frames_than_a_board_can_hold_bring_no_withdrawn_command_back(step):
    kept = [shed(number, 300 + number) for number in range(1, 30)]
    kept += [frame(number, cmd.CANCEL) for number in range(30, 60)]
    board = Board()
    board.run_to(10)
    board.recall(*[*kept, shed(60, 600)][::step])
    assert board.run_to(700) == [600]


def test_commands_that_are_withdrawn_all_day_wear_the_flash_within_the_stated_bound():
    board = Board()
    for number in range(144):
        board.now_s = 600 * number
        board.thermostat.step(board.now_s, 20_000_000, 0)
        board.hear(shed(2 * number + 1, 100, at_s=board.now_s))
        board.hear(frame(2 * number + 2, cmd.CANCEL, board.now_s))
        board.run_to(board.now_s + 1)
    assert 96 <= board.files.writes <= 200


def test_the_stored_sample_of_a_record_with_a_waiting_command_opens():
    record = json.loads((ROOT / "tests/compatibility/v2/replay.json").read_text())
    board = Board({"replay.json": record | {"key_id": Board().thermostat.key_id}})
    board.recall(shed(5, 100), shed(6, 400), shed(7, 700))
    assert (board.run_to(800), board.thermostat.problem) == ([400], None)


@pytest.mark.parametrize("error_s", [3_600, -100])
def test_a_waiting_command_follows_the_corrected_clock(error_s):
    board = Board()
    board.hear(shed(1, 4_000), error_s)
    board.run_to(100)
    board.thermostat.inbox.set_clock(UNIX_S + 100)
    assert board.run_to(4_200) == [4_000]


def test_the_day_of_the_cap_follows_the_corrected_clock():
    board = Board(events_per_day=1)
    board.hear(shed(1, 3_610), 3_600)
    board.run_to(100)
    board.thermostat.inbox.set_clock(UNIX_S + 100)
    board.run_to(1_000)
    assert board.files["replay.json"]["day_ends_unix_s"] == UNIX_S + 10 + 86_400
    board.now_s = 85_000
    board.reboot()
    for error_s, events in [(3_600, 0), (0, 1)]:
        board.thermostat.inbox.set_clock(UNIX_S + board.now_s + error_s)
        assert board.thermostat.report()["events_today"] == events


def test_a_command_heard_before_the_first_reading_waits_for_it(tmp_path):
    script = """
    rig = Rig(20.25)
    rig.receive(frames[0])
    rig.run(10, 100)
    show(rig.status()["event"], rig.status()["events_today"])
    """
    assert on_board(tmp_path, script, settings(), [shed(1, 0, width_s=600)]) == [["sp3", 1]]


def test_a_board_remembers_eight_cancels_at_most_and_then_idles_without_allocating(tmp_path):
    script = """
    import json, micropython
    from safepulse_device.settings import validate
    from safepulse_device.thermostat import Thermostat
    inbox = Thermostat(validate(json.load(open("settings.json"))), {}).inbox
    used = []
    for part in (frames[:20], frames[20:]):
        for data in part:
            inbox.recall(unhexlify(data), UNIX_S + 50)
        used.append(len(inbox._cancels))
    inbox.obey_due(10, True)
    micropython.heap_lock()
    inbox.obey_due(11, True)
    entry = inbox.next_event()
    micropython.heap_unlock()
    show(used, entry[8])
    """
    kept = [shed(1, 300, high=9), shed(2, 600), frame(3, cmd.CANCEL, lead_s=700)]
    kept += [frame(number, cmd.CANCEL, high=number) for number in range(4, 40)]
    assert on_board(tmp_path, script, settings(position=0, dither=0), kept) == [[[8, 8], 550]]


def test_the_time_server_s_correction_reaches_a_waiting_command(tmp_path):
    # The first reply is an hour fast. The board asks again within two hours, and its clock then goes back.
    script = """
    from network_rig import NetworkRig
    rig = NetworkRig()
    rig.until(lambda: rig.network.get("unix_s"))
    rig.loop._on_frame(unhexlify(frames[0]))
    rig.until(lambda: rig.network["unix_s"] > UNIX_S + 3_700, 10_000)
    clock.advance(7_200_000)
    rig.until(lambda: rig.network["unix_s"] < UNIX_S + 8_000)
    rig.until(lambda: not rig.status()["waiting"], 10_000)
    show(rig.network["unix_s"] - UNIX_S)
    """
    replies = iter([UNIX_S + 3_600, UNIX_S + 7_300])

    def answer(request):
        unix_s = next(replies, None)
        return [servers.sntp_reply(request, unix_s)] if unix_s else []

    with servers.udp_server(answer) as port:
        given = settings(wifi_ssid="home", ntp_host="127.0.0.1", ntp_port=port)
        [[start_s]] = on_board(tmp_path, script, given, [shed(1, 11_500)])
    assert 11_500 <= start_s <= 11_512
