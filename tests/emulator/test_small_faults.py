"""Slips that a user meets at the edges: leftover files, numbers in flags, misplaced keys and units."""

import json
import re
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
import typer
from matplotlib.figure import Figure

import safepulse
from safepulse.api.plan_result import check_plan_file
from safepulse.cli import app
from safepulse.report import html
from safepulse.report.sweep_figure import draw_sweep
from safepulse.results import style
from safepulse.results.cautions import cautions
from safepulse.results.earlier import PLAN_FIGURE_TITLE
from safepulse.results.folder import staged
from safepulse.results.goal_words import goal_table
from safepulse.running.sweep import METRICS, Case
from safepulse.scenario.files import to_toml, with_plan
from safepulse.scenario.model import Plan
from safepulse.scenario.variants import vary
from safepulse_broker import keys
from safepulse_device.handover import HANDOVER_BYTES
from support.fleets import cli_here, command, run, scenario

V1 = Path(__file__).parents[1] / "compatibility" / "v1"
LONG_STEPS = {"step": "60s"}
A_RUN = ["power.csv", "summary.json"]


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.fixture(scope="module")
def idle_run():
    return run([], 10, "1min", LONG_STEPS)


@pytest.fixture(scope="module")
def pulsed_run():
    return run([command("sp1-down")], 10, "1min", LONG_STEPS)


@pytest.fixture
def followed(tmp_path, pulsed_run):
    """A folder as `follow` leaves it."""
    result = pulsed_run
    safepulse.save(result, tmp_path, report=False)
    summary = json.loads((tmp_path / "summary.json").read_text())
    (tmp_path / "summary.json").write_text(json.dumps(summary | {"regulation": {}}))
    (tmp_path / "commands.toml").write_text(to_toml(Plan.model_validate({"command": result.commands})))
    (tmp_path / "tracking.png").write_bytes(b"a figure of the report")
    (tmp_path / "report.html").write_text(
        html.page("safepulse regulation", [html.image(tmp_path / "tracking.png", "")])
    )
    return tmp_path


def test_a_run_removes_what_follow_left_and_nothing_of_the_users(followed, idle_run):
    mine = ["goal.png", "replay.toml", "sweep.csv", "sweep.json"]
    for name in mine:
        (followed / name).write_text("mine")
    safepulse.save(idle_run, followed, report=False)
    assert names(followed) == sorted(A_RUN + mine)


def test_commands_stay_if_the_user_has_changed_them(followed, idle_run):
    path = followed / "commands.toml"
    path.write_text(path.read_text().replace("down", "up"))
    safepulse.save(idle_run, followed, report=False)
    assert names(followed) == ["commands.toml", *A_RUN]


def test_commands_stay_if_they_were_the_runs_input(followed):
    replayed = with_plan(scenario([], 10, "1min", LONG_STEPS), followed / "commands.toml")
    safepulse.save(safepulse.run(replayed), followed, report=False)
    assert names(followed) == ["commands.toml", *A_RUN]


def test_results_of_another_kind_are_moved_aside_whole(followed, idle_run):
    before = names(followed)
    with staged(followed, "sweep") as folder:
        swept = [
            Path(shutil.copy(V1 / name, folder)).name for name in ("runs.csv", "sweep.csv", "sweep.json")
        ]
    assert (names(followed), names(followed / "earlier-1")) == (["earlier-1", *swept], before)
    safepulse.save(idle_run, followed, report=False)
    assert (names(followed), names(followed / "earlier-2")) == (["earlier-1", "earlier-2", *A_RUN], swept)


@pytest.mark.release
def test_a_run_keeps_a_live_fleets_recording(tmp_path):
    (tmp_path / "s.toml").write_text(to_toml(scenario([command("sp1-down")], 10, "10s")))
    cli_here("live", tmp_path / "s.toml", "--out", out := tmp_path / "out", "--speed", 1e6, "--no-dashboard")
    recorded = (out / "power.csv").read_text()
    cli_here("run", out / "replay.toml", "--out", out, "--no-report")
    assert (out / "earlier-1" / "power.csv").read_text() == recorded
    assert (out / "replay.toml").exists()


def test_a_plan_replaces_only_a_plans_figure(tmp_path):
    plan, figure = tmp_path / "shed.toml", tmp_path / "shed.png"
    with style.figure(figure, 1, PLAN_FIGURE_TITLE) as drawn:
        drawn.subplots()
    check_plan_file(plan)
    Figure((10, 5.2), dpi=160).savefig(figure)  # as release 1.0 drew it
    check_plan_file(plan)
    for other in (figure.read_bytes().replace(struct.pack(">I", 832), struct.pack(">I", 608)), b"a photo"):
        figure.write_bytes(other)
        with pytest.raises(safepulse.InputError, match=r"shed\.png: is no plan's figure"):
            check_plan_file(plan)


def test_every_count_flag_takes_thousands_separators():
    commands = typer.main.get_command(app).commands
    for line in (
        *("run s.toml --out o --devices", "run s.toml --out o --seed", "sweep s.toml --out o --seeds"),
        *("plan s.toml t --out o --devices", "bench --up-to", "live --connections", "listen --count"),
    ):
        name, *words, flag = line.split()

        def parsed(*last, name=name, words=words, flag=flag):
            return commands[name].make_context(name, [*words, *last]).params[flag[2:].replace("-", "_")]

        for text in ("12,000", "12_000", "12 000", "12\u202f000", "12'000", "12000"):
            assert parsed(flag, text) == parsed(f"{flag}={text}") == 12_000
        for text in ("1,5", "1.000", "12,00", "many"):
            with pytest.raises(safepulse.InputError, match=f"{flag}: .* not a whole number"):
                parsed(flag, text)


def test_a_comma_that_could_mean_two_things_is_a_question(tmp_path):
    with pytest.raises(safepulse.InputError, match=r"--speed: '1,000' is not a plain number"):
        cli_here("live", "--speed", "1,000")
    with pytest.raises(safepulse.InputError, match="devices=1_000,10_000"):
        vary(scenario(), "devices=1,000,2,000")
    (tmp_path / "s.toml").write_text("[[fleet]]\ndevices = 1,000\n")
    with pytest.raises(safepulse.InputError, match="like 10_000"):
        safepulse.load_scenario(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("table", "line"),
    [
        ("", 'duration = "1h"'),
        ('[[command]]\nat = "0s"\nprotocol = "cancel"', 'duration = "1h"'),
        ('[[outage]]\nat = "0s"\nduration = "1min"', 'step = "4s"'),
        ("[channel]", "seed = 3"),
        ("[goal]", 'start = "09:00"'),
        ('[fleet.weather]\nfile = "w.csv"', 'start = "09:00"'),
    ],
)
def test_a_top_level_key_in_any_table_is_sent_to_the_top(tmp_path, table, line):
    (tmp_path / "s.toml").write_text(f"[[fleet]]\ndevices = 1\n{table}\n{line}\n")
    with pytest.raises(safepulse.InputError, match=f"{line.split()[0]} belongs at the top of the file"):
        safepulse.load_scenario(tmp_path / "s.toml")


@pytest.mark.parametrize("duration", ["10min", "4h"])
def test_a_fleet_with_no_load_is_not_told_to_run_for_longer(duration, pulsed_run):
    (event,) = run([command("sp3-down")], 10, duration, LONG_STEPS, mode="heat").metrics.events
    assert event.ringing_in_words == "no load"
    assert pulsed_run.metrics.events[0].ringing_in_words == "needs 3h after it"


def test_a_device_that_is_off_by_chance_is_not_said_never_to_run():
    results = (run([], 1, "1min", {"seed": seed}) for seed in range(20))
    (caution,) = cautions(next(result for result in results if not result.power_kw.any()))
    assert "happens to be off" in caution


def test_live_refuses_a_link_to_a_retired_key(tmp_path):
    key = keys.create_key_folder(tmp_path / "old")
    (tmp_path / "old" / "handovers").mkdir()
    (tmp_path / "old" / "handovers" / f"default.{key.id.hex()}.bin").write_bytes(bytes(HANDOVER_BYTES))
    (tmp_path / "link.pem").symlink_to(tmp_path / "old" / "private.pem")
    (tmp_path / "s.toml").write_text(to_toml(scenario([], 1, "2s")))
    with pytest.raises(safepulse.InputError, match="handed over"):
        cli_here("live", tmp_path / "s.toml", "--key", tmp_path / "link.pem", "--out", tmp_path / "out")


@pytest.mark.parametrize(("minutes", "label"), [(30, "Time (min)"), (300, "Time (h)")])
def test_a_sweeps_axis_suits_the_run(tmp_path, monkeypatch, minutes, label):
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: drawn.append(figure))
    case = Case("", [1, 2], np.ones((2, len(METRICS))), 60.0 * np.arange(minutes), np.ones((2, minutes)))
    draw_sweep("", [case], tmp_path / "sweep.png")
    assert drawn[0].axes[0].get_xlabel() == label


def test_a_report_has_one_unit_of_power():
    """The outage brings the mean under 2 MW, and leaves the peak above it."""
    goal = {"time_s": [0, 300], "change_kw": [-100, -100]}
    result = run([], 400, "20min", {"goal": goal, "outage": [{"at": "10min", "duration": "10min"}]})
    assert result.metrics.baseline_kw < 2000 < result.metrics.goal.baseline_peak_kw
    assert set(re.findall("[kMG]W", str(goal_table(result.scenario.goal, {"": result})))) == {"kW"}
