"""The schedule on a thermostat, judged by the standard library's own time zones."""

import random
from datetime import UTC, date, datetime, time, timedelta
from importlib import resources
from zoneinfo import ZoneInfo

import pytest

from safepulse.scenario.schedule import for_a_board
from safepulse.units import zones
from safepulse_device import command as cmd
from safepulse_device import controller, protocols, schedule
from safepulse_device import state as st
from safepulse_device.errors import InputError
from safepulse_device.settings import validate
from safepulse_device.thermostat import Thermostat
from safepulse_device.timetable import new_timetable
from support.thermostat import make_command

NIGHT = "06:00=0, 22:00=3"
HOUR_S = 3600


def packaged_zone(name):
    """The system's own list may be older."""
    with resources.files("tzdata").joinpath("zoneinfo", *name.split("/")).open("rb") as file:
        return ZoneInfo.from_file(file)


class Home:
    """A thermostat whose room is always at its set point, and whose time server answers at once."""

    def __init__(self, start, has_clock=True, **given):
        given = {"equipment": "heat", "schedule": NIGHT, "time_zone": "America/New_York"} | given
        self.settings, self.files = validate(for_a_board(given, "test")), {}
        self.zone = packaged_zone(given["time_zone"])
        self.unix_s = int(datetime.fromisoformat(start).replace(tzinfo=self.zone).timestamp())
        self.boot(has_clock)

    def boot(self, has_clock=True):
        self.board, self.booted_unix_s = Thermostat(self.settings, self.files), self.unix_s
        if has_clock:
            self.board.inbox.set_clock(self.unix_s)
        return self.wait(0)

    def wait(self, span_s):
        self.unix_s += span_s
        self.board.step(self.unix_s - self.booted_unix_s, self.board.state[st.SETPOINT_UC], 0)
        return self.board.status()["setpoint_c"]

    def at(self, moment):
        local = datetime.fromisoformat(moment).replace(tzinfo=self.zone)
        return self.wait(int(local.timestamp()) - self.unix_s)


def test_every_zone_with_a_yearly_rule_has_the_standard_librarys_times():
    wrong = set()
    for name in zones._names().values():
        try:
            rule = zones.clock_rule(name)
        except ValueError:
            wrong.add(name)
            continue
        table, zone = new_timetable("12:00=0", None, 0, rule), packaged_zone(name)
        table[schedule.ZERO_MINUTE] = 0
        for day in range(22_645, 23_011, 1 if rule[0] != rule[4] else 90):  # 2032, a leap year
            noon = datetime.combine(date(1970, 1, 1) + timedelta(day), time(12), zone)
            if schedule.change_s(st.new_state(), table, day * schedule.MOST_CHANGES) != noon.timestamp():
                wrong.add(name)
    assert wrong <= {"Africa/Casablanca", "Africa/El_Aaiun"}  # their clocks follow Ramadan


@pytest.mark.parametrize(
    ("start", "at", "utc"),
    [
        ("2027-03-14 00:00", "02:30", "2027-03-14 07:00"),  # skipped, so at the jump
        ("2027-03-14 00:00", "06:00", "2027-03-14 10:00"),
        ("2027-11-07 00:00", "01:30", "2027-11-07 05:30"),  # shown twice, so the first
        ("2027-11-07 00:00", "02:00", "2027-11-07 07:00"),
        ("2099-11-01 00:00", "06:00", "2099-11-01 11:00"),
    ],
)
def test_an_ordinary_programmable_thermostat_changes_once_when_the_clocks_do(start, at, utc):
    home = Home(start, schedule=f"{at}=0, 22:00=3", recovery_s=0)
    due_s = int(datetime.fromisoformat(utc).replace(tzinfo=UTC).timestamp()) - home.unix_s
    assert home.board.status()["next_change_in_s"] == due_s
    assert [home.wait(due_s - 1), home.wait(1)] == [18, 21]
    assert {home.wait(300) for _ in range(36)} == {21}


def random_home(seed):
    rng = random.Random(seed)

    def day():
        minutes = sorted(rng.sample(range(0, 1_440, 10), rng.randint(1, 8)))
        return {minute: rng.randint(-2, 8) / 2 for minute in minutes}

    days = day(), day()
    texts = [", ".join(f"{at // 60:02}:{at % 60:02}={by}" for at, by in each.items()) for each in days]
    zone, start = rng.choice(
        [
            ("America/New_York", "2027-03-12"),
            ("America/New_York", "2027-11-05"),
            ("Europe/Dublin", "2028-10-27"),
            ("Australia/Lord_Howe", "2027-10-01"),
            ("America/Santiago", "2027-04-02"),
        ]
    )
    home = Home(
        start,
        equipment=rng.choice(["heat", "cool"]),
        schedule=texts[0],
        weekend_schedule=texts[1],
        time_zone=zone,
        recovery_s=rng.choice([0, 1_800, 10_800, 43_200]),
        dither=rng.randrange(1_024),
    )
    return home, days, rng


@pytest.mark.parametrize("seed", range(25))
def test_any_schedule_is_comfortable_in_time_and_never_begins_early_whatever_the_power_does(seed):
    home, days, rng = random_home(seed)
    twin, sign = random_home(seed)[0], home.board.state[st.MODE]
    recovery_s, changes = home.settings["recovery_s"], []
    local = None
    for unix_s in range(home.unix_s - 2 * 86_400, home.unix_s + 6 * 86_400, 600):
        now = datetime.fromtimestamp(unix_s, home.zone).replace(tzinfo=None)
        local = local or now
        while local <= now:  # each local time once, when the clocks first reach or pass it
            if (setback_c := days[local.weekday() >= 5].get(60 * local.hour + local.minute)) is not None:
                changes.append((unix_s, setback_c))
            local += timedelta(minutes=10)

    def setback_at(unix_s):
        return [setback_c for at_s, setback_c in changes if at_s <= unix_s][-1]

    for _ in range(4 * 144):
        setback_c, unix_s = round(sign * (home.wait(600) - 21), 3), home.unix_s
        near = [by for at_s, by in changes if unix_s - recovery_s / 4 < at_s <= unix_s + recovery_s]
        assert min([setback_at(unix_s - recovery_s / 4), *near]) <= setback_c <= setback_at(unix_s)
        twin.wait(600)
        assert (twin.boot() if rng.random() < 0.1 else twin.wait(0)) == home.wait(0)


def test_weekends_have_their_own_times():
    home = Home("2027-01-08 12:00", weekend_schedule="09:00=0, 23:30=2", recovery_s=0)  # a Friday
    moments = ("08 22:00", "09 08:59", "09 09:00", "10 23:29", "11 05:59", "11 06:00")
    assert [home.at(f"2027-01-{moment}") for moment in moments] == [18, 18, 21, 21, 19, 21]


def test_without_a_clock_it_keeps_its_plain_set_point_and_a_change_by_hand():
    home = Home("2027-01-05 23:00", has_clock=False)
    assert (home.wait(HOUR_S), home.board.status()["next_change_in_s"]) == (21, None)
    home.board.set_setpoint("19.5")
    assert home.boot(has_clock=False) == 19.5
    home.board.inbox.set_clock(home.unix_s)
    assert [home.wait(1), home.at("2027-01-06 02:59"), home.at("2027-01-06 06:00")] == [19.5, 19.5, 21]
    home.wait(HOUR_S)
    assert home.boot(has_clock=False) == 21


@pytest.mark.parametrize("by_hand_c", [16, 21, 23])
def test_a_change_by_hand_in_the_recovery_holds_until_its_end_and_not_the_second_day(by_hand_c):
    home = Home("2027-01-05 03:01", dither=900)
    home.board.set_setpoint(str(by_hand_c))
    assert [home.at("2027-01-05 05:00"), home.boot(), home.at("2027-01-05 05:59")] == [by_hand_c] * 3
    assert home.at("2027-01-05 06:00") >= 21 == home.at("2027-01-05 06:45")
    assert [home.at("2027-01-05 23:00"), home.boot(), home.at("2027-01-06 06:00")] == [18, 18, 21]


def test_a_hold_ends_even_if_the_power_is_off_at_the_next_change():
    home = Home("2027-01-05 12:00")
    home.board.set_setpoint("24")
    home.unix_s += 400 * 86_400 + 12 * HOUR_S
    assert home.boot() == 18


def test_a_clock_that_was_a_year_ahead_is_corrected():
    home = Home("2028-01-05 12:00")
    home.board.set_setpoint("24")
    home.unix_s -= 365 * 86_400
    home.booted_unix_s -= 365 * 86_400
    home.board.inbox.set_clock(home.unix_s)
    assert [home.wait(1), home.at("2027-01-05 23:00")] == [24, 18]


@pytest.mark.parametrize("change", [{"equipment": "cool"}, {"setpoint_c": 55}, {"schedule": None}])
def test_a_hold_does_not_outlast_a_flash_for_another_use(change):
    home = Home("2027-01-05 12:00")
    home.board.set_setpoint("30")
    home.settings = validate(home.settings | {"mode": None} | change)
    assert home.boot() == home.settings["setpoint_c"]


@pytest.mark.parametrize("direction", [cmd.DOWN, cmd.UP])
@pytest.mark.parametrize("protocol", [cmd.SP2, cmd.RAMP])
def test_a_shift_rides_through_both_changes(protocol, direction):
    home = Home("2027-01-05 21:00")
    shift = make_command(protocol, direction, shift_uc=5_000_000, hold_s=12 * HOUR_S)
    shift[cmd.WIDTH_S] = 900 * (protocol == cmd.RAMP)
    assert controller.obey(home.board.state, 0, shift, False) == controller.OBEYED
    home.board.state[st.WILL_SCATTER] = 0  # this room would never reach its mark
    for moment, scheduled_c in (("05 23:00", 18), ("06 06:00", 21)):
        assert home.at(f"2027-01-{moment}") == scheduled_c
        assert home.board.status()["setpoint_in_force_c"] == scheduled_c + (2 if direction else -2)
    home.at("2027-01-06 09:00"), home.wait(HOUR_S)
    assert home.board.status()["setpoint_in_force_c"] == 21


def test_a_pulse_makes_no_switch_back_into_a_setback():
    home = Home("2027-01-05 21:50", recovery_s=0, min_off_s=0, min_on_s=0)
    board = home.board
    board.state[st.WILL_SCATTER] = 0
    assert [board.step(now_s, 20_400_000, 0) for now_s in (500, 501)][-1] == 1
    controller.obey(board.state, 501, make_command(cmd.SP3, cmd.DOWN, width_s=300), False)
    assert not any(board.step(now_s, 20_400_000, 0) for now_s in range(502, 1_200))
    assert not protocols.is_busy(board.state)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"time_zone": None}, "time_zone: schedule needs it"),
        ({"time_zone": "new york"}, "did you mean 'America/New_York'"),
        ({"time_zone": "../../etc/passwd"}, "is not a time zone"),
        ({"schedule": "06:00=0, 6am=2"}, "06:00 comes twice"),
        ({"schedule": [{"at": "6", "setback_c": 0}]}, "morning or the afternoon"),
        ({"schedule": []}, "a day takes 1 to 8"),
        ({"schedule": "06:00=0, 22:00=18"}, "keep every set point from 5 to 35"),
        ({"schedule": None, "weekend_schedule": NIGHT}, "weekend_schedule needs it"),
        ({"recovery_s": 50_000}, "recovery_s: use a whole number from 0 to 43200"),
    ],
)
def test_a_bad_schedule_is_refused_with_its_cause(given, cause):
    with pytest.raises(InputError, match=cause):
        validate(for_a_board({"equipment": "heat", "schedule": NIGHT, "time_zone": "UTC"} | given, "test"))


@pytest.mark.parametrize(
    "text", ["", 7, "6:00", "22:00=3, 06:00=0", "24:00=0", "6:60=0", "6:0=nan", "6:0=inf"]
)
def test_a_board_refuses_a_damaged_schedule(text):
    with pytest.raises(InputError, match="schedule: use 1 to 8 times"):
        validate({"equipment": "heat", "schedule": text, "clock_rule": zones.clock_rule("UTC")})


def test_a_clock_that_arrives_when_the_heap_is_full_is_taken_at_the_next_pass():
    class Large(int):
        """On a board, arithmetic on a Unix time allocates."""

        def __floordiv__(self, other):
            raise MemoryError

    home = Home("2027-01-05 23:00", has_clock=False)
    home.board.inbox.boot_unix_s = Large(home.unix_s)
    home.wait(1)
    home.board.inbox.boot_unix_s = home.booted_unix_s
    assert (home.wait(1), home.board.status()["next_change_in_s"]) == (18, 7 * HOUR_S - 2)
