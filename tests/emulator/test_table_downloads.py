"""What households download: Green Button's XML, Nest's Takeout and zips. All the values are made up."""

import json
import zipfile
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from safepulse import InputError
from safepulse.tables import packing
from safepulse.tables.dates import spell
from safepulse.tables.log import read_log
from safepulse.tables.power import read_power_samples
from safepulse.tables.series import read_power, read_switching
from safepulse.tables.source import Source
from safepulse.tables.weather import read_weather
from support.fleets import cli_here

CASES = Path(__file__).parents[1] / "cases"
JULY_S = 1_689_292_800
US_EAST = {"tzOffset": -18_000, "dstOffset": 3600, "dstStartRule": "360E2000", "dstEndRule": "B40E2000"}
SYDNEY = {"tzOffset": 36_000, "dstOffset": 3600, "dstStartRule": "A40E2000", "dstEndRule": "440E3000"}
TABLE = "time_h,kW\n0,1\n1,2\n"


@pytest.fixture
def saved(tmp_path):
    """Text, or a zip of texts by name."""

    def save(content, encoding="utf-8", **options):
        path = tmp_path / f"download-{len(list(tmp_path.iterdir()))}"
        if isinstance(content, str):
            path.write_text(content, encoding=encoding)
        else:
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                for name, text in content.items():
                    archive.writestr(name, text)
        return Source(file=path, **options)

    return save


def entry(kind, inside="", /, *links, **fields):
    inside += "".join(f"<espi:{name}>\n {value} </espi:{name}>" for name, value in fields.items())
    after = "".join(f'<link href="{link}"/>' for link in links)
    return f"<entry><content><espi:{kind}>{inside}</espi:{kind}></content>{after}</entry>\n"


def block(values, *links, first_s=JULY_S, length_s=3600):
    readings = (
        f"<espi:IntervalReading><espi:cost>9</espi:cost><espi:value>{value}</espi:value><espi:timePeriod>"
        f"<espi:start>{first_s + at * length_s}</espi:start><espi:duration>{length_s}</espi:duration>"
        "</espi:timePeriod></espi:IntervalReading>"
        for at, value in enumerate(values)
        if value is not None
    )
    whole = "<espi:interval><espi:duration>86400</espi:duration><espi:start>0</espi:start></espi:interval>"
    return entry("IntervalBlock", whole + "".join(readings), *links)


def meter(number, values, point=1, **fields):
    """With its ReadingType last, so that only the links tie them together."""
    path = f"UsagePoint/{point}/MeterReading/{number}"
    return (
        entry("MeterReading", "", path, f"{path}/IntervalBlock", f"ReadingType/{number}")
        + block(values, f"{path}/IntervalBlock/1")
        + entry("ReadingType", "", f"ReadingType/{number}", "ReadingType", **({"uom": 72} | fields))
    )


def feed(*entries):
    names = 'xmlns="http://www.w3.org/2005/Atom" xmlns:espi="http://naesb.org/espi"'
    return f'\n<?xml version="1.0" encoding="UTF-8"?>\n<feed {names}>\n{"".join(entries)}</feed>'


def hours_and_kw(source):
    found = read_power(source)
    return dict(zip((found.time_s / 3600).tolist(), found.values.round(9).tolist(), strict=True))


WH = entry("ReadingType", uom=72)
SOLAR = meter(1, [3000, 1000], flowDirection=1), meter(2, [0, 4], flowDirection=19, powerOfTenMultiplier=3)


@pytest.mark.parametrize(
    ("entries", "column", "kw"),
    [
        ([meter(1, [1_500_000, 250], powerOfTenMultiplier=-3)], None, {0: 1.5, 1: 0.00025}),
        ([meter(1, [2, 3], uom=38, powerOfTenMultiplier=3)], None, {0: 2, 1: 3}),
        ([WH, block([3000], first_s=JULY_S + 3 * 3600), block([1000, None, 2000])], None, {0: 1, 2: 2, 3: 3}),
        (
            [WH, block([1000]), block([500, 750], first_s=JULY_S + 3600, length_s=900)],
            None,
            {0: 1, 1: 2, 1.25: 3},
        ),
        ([WH, block([9000], length_s=86_400), block([1000, 2000])], None, {0: 1, 1: 2}),
        (
            [meter(1, [7, 7], 2, uom=169), meter(2, [1000, 2000]), meter(3, [9, 9], uom=38)],
            None,
            {0: 1, 1: 2},
        ),
        ([meter(1, [1000, 2000]), meter(2, [5000, 6000], 2)], "meter 2 delivered", {0: 5, 1: 6}),
        ([WH, block([1000, 2000], first_s=JULY_S + 0.25)], None, {0: 1, 1: 2}),
        (SOLAR, "delivered", {0: 3, 1: 1}),
        (SOLAR, "sum", {0: 3, 1: -3}),
    ],
)
def test_green_button(saved, entries, column, kw):
    assert hours_and_kw(saved(feed(*entries), column=column)) == kw


def test_green_button_however_it_is_saved(saved):
    assert hours_and_kw(Source(file=CASES / "green-button.xml")) == {0: 1, 0.25: 2, 0.5: 3, 0.75: 4}
    text = feed(meter(1, [1000, 2000]))
    packed = {"usage.xml": text, "customer.xml": feed(entry("Customer")), "style.xslt": "<a><b/></a>"}
    for source in saved(text, "utf-16"), saved(text, "utf-8-sig"), saved(packed):
        assert hours_and_kw(source) == {0: 1, 1: 2}
    assert hours_and_kw(saved(feed(block([1, 2])), unit="kWh")) == {0: 1, 1: 2}


@pytest.mark.parametrize(
    ("local", "first", "shown"),
    [
        (US_EAST, "2023-03-12 06:00", ["03-12 01:00", "03-12 03:00"]),
        (US_EAST, "2023-11-05 05:00", ["11-05 01:00", "11-05 01:00"]),
        (SYDNEY, "2023-09-30 15:00", ["10-01 01:00", "10-01 03:00"]),
        (SYDNEY, "2023-04-01 15:00", ["04-02 02:00", "04-02 02:00"]),
        (US_EAST | {"dstStartRule": "FFFFFFFF"}, "2023-07-14 05:00", ["07-14 00:00", "07-14 01:00"]),
        ({}, "2023-07-14 05:00", ["07-14 05:00", "07-14 06:00"]),
    ],
)
def test_green_button_is_on_its_own_local_clock(saved, local, first, shown):
    first_s = int(datetime.fromisoformat(first).replace(tzinfo=UTC).timestamp())
    text = feed(WH, block([1, 2], first_s=first_s), entry("LocalTimeParameters", **local))
    _, samples = read_power_samples(saved(text), is_by_clock=True)
    assert [spell(clock_s, False) for clock_s in samples.line.clock_s] == shown
    assert (np.diff(samples.line.time_s), "UTC" in samples.note) == (3600, not local)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (feed(*SOLAR), "2 series.*'delivered', 'received'.*\"sum\""),
        (feed(meter(1, [7, 7], uom=169)), "no readings of electricity"),
        (feed(meter(1, [7, 8], accumulationBehaviour=1)), "running total"),
        (
            feed(entry("UsagePoint", "", "UsagePoint/1", kind=1), meter(1, [7, 7])),
            "no readings of electricity",
        ),
        (feed(block([1, 2])), "has no unit"),
        (feed(WH, entry("ReadingType", uom=38), block([1, 2])), "nothing links these readings"),
        (feed(WH, block([1, "many"])), r"line \d+: this reading lacks"),
        (feed(WH, block([1, 2]))[:-30], "is not XML that can be read"),
        ('<!DOCTYPE feed [<!ENTITY a "b">]><feed><IntervalReading/>&a;</feed>', "DOCTYPE"),
        ("<a>" * 100 + "<IntervalReading/>", "nested too deeply"),
        ("<html><body>Please log in</body></html>", "no Green Button readings; download the CSV"),
        ('{\n"2023-07-14": {"cycles": []}\n}', "is JSON.*HvacRuntime.jsonl"),
        ({"a.csv": TABLE, "b.csv": "time_h,MW\n0,1\n1,2"}, "'a.csv', 'b.csv'; name one with `sheet`"),
        ({"bill.pdf": "%PDF"}, "has no table, but 'bill.pdf'"),
    ],
    ids=range(14),
)
def test_a_download_that_cannot_be_read_says_why(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        read_power(saved(content))


def test_a_zip_gives_its_table(saved):
    assert read_weather(Source(file=CASES / "one-table.csv.zip")).samples.values.tolist() == [20, 21]
    others = {"README.txt": "Your data", "__MACOSX/use/._a.csv": "\0", "use/": "", "bill.pdf": "%PDF"}
    assert hours_and_kw(saved({"use/a.csv": TABLE} | others)) == {0: 1, 1: 2}
    assert hours_and_kw(saved({"gas.csv": "time_h,therms\n0,1", "power.csv": TABLE}, sheet="power")) == {
        0: 1,
        1: 2,
    }
    parts = saved({"2.csv": "time_h,kW\n2,3\n3,4", "1.csv": TABLE})
    assert hours_and_kw(parts) == {0: 1, 1: 2, 2: 3, 3: 4}
    assert "warning: its 2 files are read as one" in read_power(parts).note


def test_a_zip_past_a_limit_is_refused_before_it_is_unpacked(saved, monkeypatch):
    for name, limit in (("MAX_BYTES", 2**20), ("MAX_UNPACKED_BYTES", 2**21), ("MAX_MEMBERS", 5)):
        monkeypatch.setattr(packing, name, limit)
    sources = {
        "limit of 1 MiB": saved({"a.xml": " " * (2**20 + 1)}),
        "limit of 2 MiB; choose some": saved({f"{n}.csv": " " * 2**20 for n in range(3)}),
        "limit of 5 files": saved({f"{n}.csv": TABLE for n in range(6)}),
    }
    monkeypatch.delattr(zipfile.ZipFile, "open")
    for cause, source in sources.items():
        with pytest.raises(InputError, match=cause):
            read_power(source)


def takeout(*serials):
    """The case's rows in two months' files. The later has other keys, and no quotes."""
    lines = (CASES / "nest-runtime.jsonl").read_text().splitlines()
    files = {"Takeout/archive_browser.html": "<html>"}
    for serial in serials:
        own, folder = [line.replace("X", serial) for line in lines], f"Takeout/Nest/thermostats/{serial}/2023"
        records = [json.loads(line[1:-1].replace('""', '"')) for line in own[50:]]
        later = [json.dumps({"cool_capable": True, "aux_heat_time": None} | each) for each in records]
        files[f"{folder}/08/HvacRuntime.jsonl"] = "\n".join(later)
        files[f"{folder}/07/HvacRuntime.jsonl"] = "\r\n".join(own[:50])
        files[f"{folder}/07/2023-07-sensors.csv"] = (CASES / "nest-sensors.csv").read_text()
    return files


def test_nests_takeout_is_a_log_in_each_of_its_forms(saved):
    renamed = (CASES / "nest-runtime-as-table.csv").read_text().replace("interval_start", "time")
    cases = (Source(file=CASES / name) for name in ("nest-runtime.jsonl", "nest-runtime-as-table.csv"))
    for source in *cases, saved(takeout("A1")), saved(takeout("A1", "B2"), sheet="b2"), saved(renamed):
        log = read_log(source)
        assert "104 rows of 15min from 2023-07-14 00:00 to 2023-07-15 01:45 UTC" in log.note
        assert {name: 900 * ran.sum() for name, ran in log.running.items()} == pytest.approx(
            {"cool": 43_740, "heat": 0}
        )
        assert (log.indoor_c[1], log.outdoor_c[1]) == (24.33, 31.3)


def test_a_takeout_of_two_thermostats_is_two_volunteers_and_no_one_house(saved):
    assert list(read_switching(saved(takeout("A1", "B2"))).devices) == ["A1", "B2"]
    with pytest.raises(InputError, match=r"2 series.*'A1'.*`sheet`"):
        read_log(saved(takeout("A1", "B2")))


def test_nests_sensors_are_neither_weather_nor_a_log():
    for read in read_weather, read_log:
        with pytest.raises(InputError, match=r"indoor sensors.*use HvacRuntime\.jsonl"):
            read(Source(file=CASES / "nest-sensors.csv", unit="C"))


def test_a_house_is_fitted_to_a_takeout(saved, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.chdir(tmp_path)
    cli_here("estimate", saved(takeout("A1")).file, "--out", "home.toml")
    out, err = capsys.readouterr()
    assert out.startswith("The house has a resistance of 3.06 °C/kW")
    assert "12.15 h of cooling, 0 h of heating" in " ".join(err.split())
    assert max(map(len, (out + err).splitlines())) <= 80
