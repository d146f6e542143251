"""The bound on flash writes that the manual states, under a day of the most wearing broadcasts."""

from collections import Counter
from itertools import count

from safepulse_device import command as cmd
from safepulse_device.settings import validate
from safepulse_device.thermostat import Thermostat
from support.firmware import UNIX_S, frame, settings

DAY_S, ROUND_S = 86_400, 480
EVENTS_PER_DAY = 24


class CountedFiles(dict):
    def __init__(self):
        self.writes = Counter()

    def __setitem__(self, name, record):
        self.writes[name] += 1
        super().__setitem__(name, record)


def board():
    files = CountedFiles()
    given = settings(events_per_day=EVENTS_PER_DAY, min_off_s=0, min_on_s=0)
    return Thermostat(validate(given), files), files.writes


def test_a_day_of_events_cancels_and_withdrawals_stays_within_the_bound():
    (thermostat, writes), sequences = board(), count(1)
    shed = {"protocol": cmd.SP2, "shift_uc": 400_000, "hold_s": 600}
    cancel = {"protocol": cmd.CANCEL}
    sent_at_s = {60: shed, 70: cancel, 300: shed | {"lead_s": 100}, 310: cancel}
    reading_uc = 20_000_000
    for now_s in range(0, DAY_S, 10):
        reading_uc += -100_000 if thermostat.step(now_s, reading_uc, 0) else 100_000
        if command := sent_at_s.get(now_s % ROUND_S):
            thermostat.receive(frame(next(sequences), at_s=now_s, **command), UNIX_S + now_s)
    assert thermostat.report()["events_today"] == EVENTS_PER_DAY
    assert set(writes) == {"replay.json"}
    assert 100 < writes["replay.json"] <= 2 * EVENTS_PER_DAY + 200, writes


def test_a_quiet_day_writes_nothing_and_the_owner_only_a_change():
    thermostat, writes = board()
    for now_s in range(0, DAY_S, 60):
        thermostat.step(now_s, 20_000_000 + (now_s // 1_800 % 2 * 2 - 1) * 600_000, 0)
        thermostat.set_setpoint("20")
        thermostat.set_mode("cool")
    assert not writes
    for text in ("21", "21", "21.0", "22"):
        thermostat.set_setpoint(text)
    assert writes == {"owner.json": 2}
