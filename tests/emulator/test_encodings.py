import os
import subprocess
import sys

import pytest

import safepulse

NAMES = {
    "cp1251": "Дома|Юг|Дом 5|AC Север|Київ|ёж|Дача-2",
    "cp866": "Дома|Север",
    "koi8-r": "Дома",
    "cp1253": "Σπίτια|Αθήνα|Ζώνη 1|Άνω",
    "cp932": "住宅|エアコン|東京|家|北|南|東|冷房|表|ソーラー|あ|大阪|名古屋|団地|給湯器|ｴｱｺﾝ|AC群",
    "euc-jp": "住宅|エアコン|家",
    "cp1250": "Łódź",
}
WESTERN = (
    "Küche|Größe|Häuser \u2013 Süd|Été à Nîmes|Ação|Töölö|Þórð|þýðing|Å|"
    "Cœur|Œuvre|l\u2019été|20 °C ±½|120 m²|“Süd”|„Öl“|"
    "«Île»|¿Qué?|Nº 1|5 €|£5|Nord\u2013Süd|créée|½ton|Šárka|Café™|"
    "3\xd74|SÃO JOÃO|\u2018Old\u2019 town|« Été »|«ÉTÉ»|5 m³/h"
)


def load(folder, name, encoding, comment=""):
    text = f'# {comment}\nduration = "1h"\n[[fleet]]\ndevices = 1\nname = "{name}"\n'
    (folder / "s.toml").write_text(text, encoding=encoding)
    return safepulse.load_scenario(folder / "s.toml").groups[0].name


@pytest.mark.parametrize("encoding", NAMES)
def test_a_name_in_another_code_page_is_never_garbled(tmp_path, encoding):
    for name in NAMES[encoding].split("|"):
        assert load(tmp_path, name, "utf-8") == name
        assert load(tmp_path, "plain", encoding, comment=name) == "plain"
        with pytest.raises(safepulse.InputError, match=r"(1, name|line 5): .* save it as UTF-8"):
            pytest.fail(f"{name} was read as {load(tmp_path, name, encoding)}")


def test_a_western_name_still_reads(tmp_path):
    for name in WESTERN.split("|"):
        assert load(tmp_path, name, "cp1252", comment=name) == name


def test_a_lone_letter_is_told_by_the_comments(tmp_path):
    with pytest.raises(safepulse.InputError, match="save it as UTF-8"):
        load(tmp_path, "Block Б", "cp1251", comment="Жилые дома")


def test_an_ascii_terminal_gets_ascii(tmp_path):
    def run(*words):
        env = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONIOENCODING": ""}
        return subprocess.run(
            [sys.executable, "-m", "safepulse", *words], env=env, capture_output=True, check=False
        )

    (tmp_path / "w.csv").write_text("time_s,ambient_c\n0,20\n60,21\n")
    shown = run("table", "weather", tmp_path / "w.csv")
    assert (shown.returncode, b"in deg C" in shown.stderr) == (0, True)
    (tmp_path / "s.toml").write_text('duration = "1h"\n[[fleet]]\ndevices = 1\nweather = "é.csv"', "utf-8")
    refused = run("run", tmp_path / "s.toml", "--out", tmp_path / "out")
    assert refused.returncode == 2
    assert b"set PYTHONUTF8=1" in refused.stderr


def test_full_width_words_read_and_a_pasted_fence_is_named(tmp_path):
    keys = {"duration": "1h", "fleet": [{"devices": 1, "mode": "\uff48\uff45\uff41\uff54"}]}
    assert safepulse.load_scenario(keys).groups[0].mode == "heat"
    (tmp_path / "s.toml").write_text('```toml\nduration = "1h"\n```')
    with pytest.raises(safepulse.InputError, match="remove the lines of ```"):
        safepulse.load_scenario(tmp_path / "s.toml")
