"""`send --plan` against Mosquitto and a live fleet, with real kills and signals."""

import re
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from itertools import pairwise

import pytest

import safepulse
from safepulse.scenario.files import load_plan
from safepulse_broker import keys
from support.fleets import cli, minute_means
from support.mosquitto import free_port, mosquitto
from support.tools import wait_for

pytestmark = [pytest.mark.release, pytest.mark.wall_clock]


@contextmanager
def started(log, *arguments):
    words = [sys.executable, "-m", "safepulse", *map(str, arguments)]
    with (
        log.open("w") as output,
        subprocess.Popen(words, cwd=log.parent, stdout=output, stderr=output) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def live_fleet(folder, url, speed):
    keys.create_key_folder(folder / "keys")
    flags = ("--broker", url, "--public-key", "keys", "--speed", speed, "--no-dashboard", "--devices", 2000)
    with started(folder / "fleet.log", "live", *flags, "--out", "live") as fleet:
        wait_for(lambda: "Running at" in (folder / "fleet.log").read_text(), 120)
        yield
        fleet.terminate()
        fleet.wait(30)


def heard(folder):
    return load_plan(folder / "live" / "commands.toml").commands


@pytest.mark.parametrize("speed", [60, 50])  # starts on whole seconds go ahead; the others cannot
def test_a_plan_survives_a_dead_broker_a_kill_and_a_long_stall(tmp_path, speed):
    count, gap_s, life_s, port = 48, 120, 120, free_port()
    (tmp_path / "plan.toml").write_text(
        "".join(
            f'[[command]]\nat = "{gap_s * n}s"\nprotocol = "sp2"\ndirection = "down"\nshift_c = 0.5\n'
            f"cohort = [{n / 64}, {(n + 1) / 64}]\n"
            for n in range(count)
        )
    )
    first, second = tmp_path / "first.log", tmp_path / "second.log"
    with ExitStack() as broker:
        url = broker.enter_context(mosquitto(tmp_path, port=port))
        send = ("send", "--plan", "plan.toml", "--speed", speed, "--broker", url, "--key", "keys")
        with live_fleet(tmp_path, url, speed):
            with started(first, *send) as player:
                wait_for(lambda: first.read_text().count("Sent") >= 3)
                broker.close()
                time.sleep(13)
                broker.enter_context(mosquitto(tmp_path, port=port))
                wait_for(lambda: "The broker is back" in first.read_text())
                assert "another player is running" in cli(*send, cwd=tmp_path).stderr
                time.sleep(4)
                player.kill()
            with started(second, *send) as player:
                wait_for(lambda: "Resuming" in second.read_text() and "Sent" in second.read_text())
                player.send_signal(signal.SIGSTOP)
                time.sleep(30)
                player.send_signal(signal.SIGCONT)
                assert player.wait(120) == 0
            time.sleep(1)

    numbers = [round(command.cohort[0] * 64) for command in heard(tmp_path)]
    starts_s = [command.at_s - heard(tmp_path)[0].at_s for command in heard(tmp_path)]
    assert numbers == sorted(set(numbers)) and (numbers[0], numbers[-1]) == (0, count - 1)
    assert all(
        -gap_s / 4 < start_s - gap_s * n < life_s for n, start_s in zip(numbers, starts_s, strict=True)
    )
    least_gap_s = min(b - a for a, b in pairwise(starts_s))
    assert least_gap_s > 0.6 * gap_s
    said = first.read_text() + second.read_text()
    skipped = {round(float(low) * 64) for low in re.findall(r"Skipped .*cohort ([\d.]+)–", said)}
    assert len(skipped) >= 3 and not skipped & set(numbers)
    # A frame that the stall caught on its way out arrives too late, and the fleet says so.
    expired = (tmp_path / "fleet.log").read_text().count("expired:")
    # Up to three more are sent before the fleet, which tries every 5 s, has found the broker again.
    assert len(skipped) + len(numbers) + expired >= count - 3
    print(f"{len(numbers)} started, {len(skipped)} skipped, least gap {least_gap_s} s")


def test_a_stop_rebounds_no_more_than_the_plans_limit(tmp_path):
    (tmp_path / "s.toml").write_text(
        'duration = "24h"\nstep = "10s"\n[[fleet]]\npreset = "air-conditioner"\ndevices = 200_000\n'
    )
    made = cli("plan", "s.toml", "15% less for 2h at 5min", "--out", "plan.toml", cwd=tmp_path)
    assert made.returncode == 0, made.stderr
    plan, log, speed = load_plan(tmp_path / "plan.toml"), tmp_path / "player.log", 60
    with mosquitto(tmp_path) as url, live_fleet(tmp_path, url, speed):
        with started(
            log, "send", "--plan", "plan.toml", "--speed", speed, "--broker", url, "--key", "keys"
        ) as player:
            wait_for(lambda: "Playing" in log.read_text())
            time.sleep(3000 / speed)
            player.terminate()
            assert player.wait(24 * 3600 / speed) == 0
        time.sleep(1)
    assert "Withdrew" in log.read_text() and "Winding down with" in log.read_text()

    # The live fleet is too small to show the limit, so the planned one runs what it heard.
    by_s = min(command.at_s for command in plan.commands) - heard(tmp_path)[0].at_s
    commands = [command.moved(by_s + 3600) for command in heard(tmp_path)]
    commands = [command.moved(-command.at_s % 10).to_dict() for command in commands]
    result = safepulse.run(safepulse.load_scenario(tmp_path / "s.toml").replace(command=commands))
    change_kw = minute_means(result, result.power_kw - result.baseline_kw)
    print(f"rebound {change_kw.max():.0f} kW of {plan.goal.rebound_kw:.0f} kW")
    assert change_kw[70:100].mean() == pytest.approx(min(plan.goal.change_kw), rel=0.1)
    assert change_kw.max() <= plan.goal.rebound_kw
