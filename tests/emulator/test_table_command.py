import subprocess
import sys

import pytest
from typer.testing import CliRunner

from safepulse.cli import app
from safepulse_device.errors import InputError

WEATHER = "time,Outdoor (°F)\n2024-07-15 09:00,68\n2024-07-15 10:00,77\n2024-07-15 11:00,86"
TARGET = "time,delta_mw\n08:00,0\n16:00,-7\n19:00,0"
DRAWS = "time,litres\n06:00,0\n07:00,40\n17:00,10"


def show(folder, kind, text, *flags):
    (folder / "t.csv").write_text(text, encoding="utf-8")
    return CliRunner().invoke(app, ["table", kind, str(folder / "t.csv"), *flags], catch_exceptions=False)


@pytest.mark.parametrize(
    ("kind", "text", "start", "lines"),
    [
        ("weather", WEATHER, None, "time_s,ambient_c 0,20 3600,25 7200,30"),
        ("weather", WEATHER, "07-15 09:30", "time_s,ambient_c 0,22.5 1800,25 5400,30"),
        ("target", TARGET, None, "time_s,delta_kw 0,0 28800,-7000 39600,0"),
        ("target", TARGET, "07-15 10:00", "time_s,delta_kw 21600,-7000 32400,0"),
        ("target", "time_s,delta (%)\n0,-5\n60,0", None, "time_s,delta_percent 0,-5 60,0"),
        ("feeder", "time_s,power_mw\n60,1234.5678\n120,2", None, "time_s,power_kw 0,1234567.8 60,2000"),
        ("signal", "signal\n-0.0\n-0.5", None, "time_s,signal 0,0 2,-0.5"),
        ("draws", DRAWS, None, "time_s,litres 3600,40 39600,10"),
        ("draws", DRAWS, "16:00", "time_s,litres 3600,10 54000,40"),
        ("devices", "setpoint_f,cop\n77,3\n68,2.5", None, "setpoint_c,cop 25,3 20,2.5"),
        (
            "volunteers",
            "time_s,device,on\n0,=1+1,1\n60,b,1\n90,=1+1,0",
            None,
            "time_s,'=1+1,b 0,1, 60,1,1 90,0,1",
        ),
    ],
)
def test_each_kind_is_printed_tidy(tmp_path, kind, text, start, lines):
    shown = show(tmp_path, kind, text, *(["--start", start] if start else []))
    assert shown.stdout.split() == lines.split()
    assert shown.stderr.startswith("t.csv: ")


def test_a_question_names_its_flag(tmp_path):
    with pytest.raises(InputError, match="--unit"):
        show(tmp_path, "feeder", "time_s,power\n0,1\n60,2")
    shown = show(tmp_path, "feeder", "time_s,power\n0,1\n60,2", "--unit", "MW", "--start", "10:00")
    assert shown.stdout.endswith("60,2000\n")
    assert "warning: --start is not used" in shown.stderr


def test_a_closed_pipe_ends_it_quietly(tmp_path):
    (tmp_path / "t.csv").write_text("signal\n0\n0.5")
    words = [sys.executable, "-m", "safepulse", "table", "signal", tmp_path / "t.csv"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        child.stdout.close()
        said = child.stderr.read()
    assert said.startswith(b"t.csv: ")
    assert b"Broken" not in said


def test_a_table_without_times_asks_for_the_interval(tmp_path):
    with pytest.raises(InputError, match="--interval"):
        show(tmp_path, "draws", "flow (L/h)\n0\n40\n0")
    shown = show(tmp_path, "draws", "flow (L/h)\n0\n40\n0", "--interval", "15min")
    assert shown.stdout.split() == ["time_s,litres", "900,10"]


def test_a_readers_warning_has_a_line_of_its_own(tmp_path):
    shown = show(tmp_path, "feeder", "time_s,Load (MW),Solar (MW)\n0,1,0\n60,2,1")
    assert shown.stderr.splitlines()[1].startswith("warning: not using 'Solar (MW)'")
