import numpy as np
import pytest

from safepulse.results.cautions import cautions
from safepulse.results.metrics import interval_means, measure_events
from safepulse.results.swings import echo
from support.fleets import command, run, scenario


def test_interval_means_split_a_step_that_straddles_a_minute():
    assert interval_means(np.array([0.0, 30.0, 60.0]), 40, 0, 120).tolist() == [10, 50]


def test_event_metrics_of_a_made_up_curve():
    time_s = np.arange(0, 4 * 3600, 2)
    power_kw = np.full(len(time_s), 1000.0)
    power_kw[(time_s >= 600) & (time_s < 780)] = 400
    power_kw[(time_s >= 900) & (time_s < 1500)] = 1090
    ringing = (time_s >= 600 + 90 * 60) & (time_s < 600 + 180 * 60)
    power_kw[ringing] += np.where(time_s[ringing] // 60 % 2, 20, -20)
    commands = scenario([command("sp3-down", at="10min")]).commands
    (event,) = measure_events(commands, power_kw, np.full(len(time_s), 1000.0), 2)
    assert (event.pulse_depth_kw, event.rebound_kw) == pytest.approx((600, 90))
    assert event.ringing_percent == pytest.approx(2)
    assert event.net_energy_kwh == pytest.approx(-30 + 15)


def test_ringing_is_unknown_when_the_run_ends_too_soon():
    assert run([command("sp1-down", at="1min")], 100, "3h").metrics.ringing_percent is None


def test_a_fleet_that_draws_nothing_has_no_ringing():
    metrics = run([command("sp3-down")], 100, ambient_c=0).metrics
    assert (metrics.baseline_kw, metrics.pulse_depth_kw, metrics.ringing_percent) == (0, 0, None)


def test_a_shift_takes_homes_outside_the_band_by_its_size():
    metrics = run([command("sp2-down")], 2000, "4h", noise_c_per_sqrt_min=0).metrics
    assert metrics.comfort.worst_outside_band_c == pytest.approx(0.4, abs=0.01)
    assert metrics.comfort.minutes_outside_band == pytest.approx(0.4 * 220, rel=0.1)
    assert metrics.baseline_comfort.degree_minutes_outside_band < 0.01


COARSE = {"step": "6s"}
OUTAGE = {"outage": [{"at": "10min", "duration": "10min"}]}


@pytest.mark.parametrize(
    ("minutes", "expected"),
    [
        ([-100, 50, -20, 24, -5, 0], 44),
        ([-100, 30, 10, 5, 0], 0),
        ([3, -20, -40, -20, -5, 0], 0),  # the highest minute comes before the pulse
        ([-100, -10, -40, -5, -1, 0], 30),  # swings that stay below the baseline
    ],
)
def test_echo_of_made_up_minutes(minutes, expected):
    assert echo(np.array(minutes, float)) == expected


@pytest.mark.parametrize(("name", "expected"), [("sp3-down", 44), ("sp3-up", 66)])
def test_two_node_houses_echo_after_sp3(name, expected):
    metrics = run([command(name)], 20_000, "40min", house="two-node").metrics
    assert metrics.echo_percent == pytest.approx(expected, abs=4)
    assert metrics.events[0].echo_in_words.startswith("at least")


def test_an_outage_has_an_echo_and_leaves_the_other_metrics_alone():
    metrics = run([], 20_000, "2h", COARSE | OUTAGE).metrics
    assert metrics.echo_percent == pytest.approx(87, abs=5)
    assert (metrics.pulse_depth_kw, metrics.ringing_percent, metrics.net_energy_kwh) == (None, None, 0)
    assert metrics.events[0].pulse_depth_kw == pytest.approx(20_000 * 6, rel=0.02)


def test_the_weather_is_no_outages_echo(tmp_path):
    rows = "".join(f"2024-07-01 {hour:02}:00,{32 + 4 * (hour % 2)}\n" for hour in range(24))
    (tmp_path / "w.csv").write_text("time,temperature (°C)\n" + rows, encoding="utf-8")
    top = {"start": "07-01 06:00", "outage": [{"at": "10min", "duration": "10min", "share": 0.001}]}
    result = run([], 20_000, "190min", COARSE | top, weather=tmp_path / "w.csv")
    assert np.ptp(result.baseline_kw) > 0.2 * result.metrics.baseline_kw
    assert result.metrics.echo_percent < 2 * result.metrics.chance.echo_percent < 10


@pytest.mark.parametrize("duration", ["3h", "5h"])
def test_a_planned_return_is_neither_ringing_nor_echo_and_hides_neither(duration):
    safe, naive = (
        run([command(name, hold="2h")], 50_000, duration, COARSE).metrics
        for name in ("sp2-down", "naive-shift")
    )
    assert safe.ringing_percent < 1 < 4 < naive.ringing_percent
    assert safe.echo_percent < 3 < 20 < naive.echo_percent


@pytest.mark.parametrize(
    ("later", "outcome"),
    [
        ({"at": "90min", "protocol": "cancel"}, {"obeyed": 1000}),
        (command("sp3-up", at="30min"), {"withdrawn": 1000}),
        (command("sp2-down", at="100min", hold="10min"), {"capped": 1000}),
        (command("sp3-down", at="90min"), {"obeyed": 5, "not-addressed": 995}),
    ],
)
def test_a_command_that_moves_next_to_nothing_hides_nothing(later, outcome):
    time_s = np.arange(0, 6 * 3600, 60)
    curve = (1000 - 900 * np.cos(time_s / 500) * np.exp(-time_s / 3000), np.full(len(time_s), 1000.0), 60)
    commands = scenario([command("naive-off"), later]).commands
    (alone,) = measure_events(commands[:1], *curve)
    (both,) = measure_events(commands, *curve, [{"obeyed": 1000}, outcome])
    assert (both.ringing_percent, both.echo_percent) == (alone.ringing_percent, alone.echo_percent)
    assert alone.ringing_percent > 3


@pytest.mark.parametrize(
    "commands",
    [
        [command("sp3-down"), command("sp3-down", at="70min"), command("sp3-up", at="140min")],
        [command("sp2-down"), {"at": "2h", "protocol": "cancel"}],
        [command("sp2-down", hold="5h"), command("sp3-down", at="3h")],
    ],
)
def test_later_pulses_are_not_an_earlier_ones_swings(commands):
    metrics = run(commands, 30_000, "6h", COARSE).metrics
    assert metrics.ringing_percent < 2 * metrics.chance.ringing_percent
    assert metrics.echo_percent < 2 * metrics.chance.echo_percent


def test_chance_falls_with_the_square_root_of_the_fleet():
    small, large = (
        run([command("sp3-down")], n, "12h", {"step": "20s"}).metrics.chance for n in (1000, 16_000)
    )
    assert small.ringing_percent / large.ringing_percent == pytest.approx(4, rel=0.3)
    assert small.echo_percent / large.echo_percent == pytest.approx(4, rel=0.3)


def test_a_fleet_that_draws_nothing_has_no_echo():
    metrics = run([command("sp3-up")], 100, top=OUTAGE, ambient_c=0).metrics
    assert (metrics.echo_percent, metrics.chance.echo_percent) == (None, None)


def test_many_declined_commands_give_one_warning_a_cause():
    commands = [command("sp3-down", at=f"{minute}min") for minute in range(0, 200, 2)]
    capped, busy = cautions(run(commands, 200, "4h", COARSE, events_per_day=2))
    assert "100% of the addressed devices had reached their daily cap" in capped
    assert busy.startswith("busy: ")
    assert "among 100" in busy
