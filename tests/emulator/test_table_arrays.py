"""Reading by arrays and by shapes gives the values, warnings and errors of reading cell by cell."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safepulse import InputError
from safepulse.planning.tidy import Tidy, read_tidy
from safepulse.tables import cells, dates, numbers, rows
from safepulse.tables.grid import Grid
from safepulse.tables.rows import Cells, Rows
from safepulse.tables.source import Source
from safepulse.tables.stamps import split_times

SOURCE = Source(file="t.csv")


def one_by_one(patch):
    """The `csv` module splits every line, each cell is a shape of its own, and Python reads its number."""
    codes = Cells.codes
    patch.setattr(cells, "_split_plain", lambda *_: None)
    patch.setattr(cells, "_PIECE", 10**9)
    patch.setattr(Cells, "codes", lambda self, by_shape=False: codes(self))
    patch.setattr(dates, "match_time", lambda _: None)
    patch.setattr(rows, "_EXACT_DIGITS", 0)


def in_small_pieces(patch):
    patch.setattr(cells, "_PIECE", 60)
    patch.setattr(rows, "_AT_ONCE", 7)


def both_ways(read):
    outcomes = []
    for way in (in_small_pieces, one_by_one):
        with pytest.MonkeyPatch.context() as patch:
            way(patch)
            try:
                outcomes.append(repr(read()))
            except InputError as error:
                outcomes.append(f"error: {error}")
    assert outcomes[0] == outcomes[1]
    return outcomes[0]


def like(*shapes):
    """Texts of a few of these shapes, with any digit for each 9."""

    def filled(shape, digits):
        return "".join(next(digits) if letter == "9" else letter for letter in shape)

    digits = st.text("0012345679", min_size=25, max_size=25).map(iter)
    return st.lists(st.sampled_from(shapes), min_size=1, max_size=3).flatmap(
        lambda some: st.lists(st.builds(filled, st.sampled_from(some), digits), min_size=1, max_size=12)
    )


@settings(max_examples=200)
@given(
    st.lists(st.sampled_from([*'1a,,;\n\n" \t#é\u200b', '"x"', '"1,5"', '""', "\r\n", "\n\n"]), max_size=90),
    st.sampled_from(",;\t"),
)
def test_lines_are_split_alike(letters, separator):
    data = (f"sep={separator}\n" + "".join(letters)).encode()
    both_ways(lambda: list(cells.read_sheet(SOURCE, data).rows))


def test_plain_lines_are_split_by_arrays():
    found = cells._split_plain('"1,5", a b ,,\n\n,2\n', ",", 10)
    assert list(found) == [(11, ["1,5", "a b"]), (13, ["", "2"])]


@settings(max_examples=200)
@given(
    like(
        *(
            "9",
            "-99.9",
            "9,999",
            "9.999",
            "-9,999.99",
            "9.999,9",
            "99,9",
            "9 999",
            "(9.9)",
            "9.9-",
            ".9",
            "9.",
        ),
        *("9e9", "9.9E-99", "9e999", "9.9999999999999999999", "99s", "9 kW", "9 MW", "−9", "\uff19.9"),
        *("", "n/a", "on", "x9", "9.9.9", '="9,999"'),
    ),
    st.sampled_from(",;"),
    st.sampled_from([None, ".", ","]),
)
def test_numbers_are_read_alike(texts, separator, decimal):
    def read():
        table = Rows.of((line, [text]) for line, text in enumerate(texts, 2))
        grid = Grid(SOURCE, separator, table, (), ["power"]).asking(decimal=decimal)
        return numbers.read_numbers(grid, 0, allow_states=True).tolist(), grid.warnings

    both_ways(read)


@settings(max_examples=200)
@given(
    like(
        *("2099-09-19 19:99", "2099-09-19T19:39:99.999Z", "2099-09-19T19:39:59-09:30", "2099-09-19 19:39+09"),
        *(
            "9/9/2099 9:39 PM",
            "19/9/99 19:39:59,9 a.m.",
            "9 pm",
            "19:39",
            "999:39:59",
            "19h39 CET",
            "9.9.2099",
        ),
        *(
            "20990919",
            "209909191939",
            "20990919:1939",
            "20990919 19:39",
            "9/9/2099 19",
            "'19:39",
            "9:39 - 9:59",
        ),
        *("9. März 2099 9:39", "Tue Jul 19 19:39:59 MST 2099", "9:39\u202fPM", "99"),
    )
)
def test_times_are_split_alike(texts):
    days, ids, seconds_s, zones_s = split_times(Cells.of(texts))
    found = list(zip([days[at] for at in ids], seconds_s.tolist(), zones_s.tolist(), strict=True))
    assert found == [dates.split_time(text) for text in texts]


@pytest.mark.parametrize(
    ("headings", "stamp", "value"),
    [
        ("time,power_kw", "2024-03-01T{0:02}:00:00+01:00,", "{0}.25"),
        ("Date,Time,Usage (kWh),Note", '"3/15/2024","{0}:00",', '"1,0{0:02}.5",ok'),
        ("unix;Leistung (kW)", "17000{0:02}000;", "{0},5"),
    ],
)
@pytest.mark.parametrize(
    ("line", "said"),
    [
        (None, "24 rows"),
        ("{headings}", "24 rows"),
        ("# a remark", "24 rows"),
        ("{stamp}", "1 empty cell passed"),
        ("{stamp}7*", "flagged cells"),
        ("{stamp}high", "error: .*line 14: 'high'"),
    ],
)
def test_a_meter_file_is_read_alike(tmp_path, headings, stamp, value, line, said):
    lines = [headings, *(stamp.format(hour) + value.format(hour * 7 % 24) for hour in range(24))]
    if line:
        lines[13 : 13 + ("stamp" in line)] = [line.format(headings=headings, stamp=stamp.format(12))]
    (tmp_path / "t.csv").write_text("\n".join(lines))

    def read():
        found = read_tidy("feeder", Source(file=tmp_path / "t.csv"))
        return found.notes, found.warnings, "".join(found.text())

    assert re.search(said, both_ways(read))


@given(
    st.lists(
        st.floats(allow_infinity=False) | st.integers(-(10**13), 10**13).map(lambda n: n / 2e9), min_size=1
    )
)
def test_numbers_are_printed_as_python_rounds_them(values):
    _, text = Tidy(["a", "b"], [np.c_[values, np.trunc(values)]], []).text()
    spelled = [
        ["" if v != v else f"{round(v, 9) + 0:.12g}" for v in (value, float(np.trunc(value)))]
        for value in values
    ]
    assert text.splitlines() == list(map(",".join, spelled))
