"""The linker, on small packages of its own. The firmware that it links is what the virtual board runs."""

import importlib
import re
import sys
import textwrap

import pytest

from safepulse_device.errors import SafepulseError
from safepulse_hardware.bytecode import compile_source
from safepulse_hardware.linker import link


def write(folder, modules):
    for name, source in modules.items():
        path = folder / f"{name.replace('.', '/')}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(source)


def linked(folder, **modules):
    write(folder / "source", {f"toy.{name}": textwrap.dedent(source) for name, source in modules.items()})
    return link(folder / "source" / "toy", "toy.start", "main")


def run(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        try:
            return importlib.import_module("toy.start").main()
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
                del sys.modules[name]


def test_linked_code_does_what_its_source_does(tmp_path):
    units = linked(
        tmp_path,
        limits="""
            LOW = -2
            SIZE = LOW**2 + len(b"ab")
            NAMES = ("a'b", 'c"{d}')
            TABLE = {"low": LOW}
            def scale(value, by=SIZE):
                return value * by
            def only_for_the_host():
                pass
            class Base:
                def __init__(self, value):
                    self._value = value
                def _twice(self):
                    return 2 * self._value
            """,
        late="""
            from toy.limits import TABLE, Base
            class Child(Base):
                def total(self, A, extra):
                    def inner(extra):
                        return A - extra
                    TABLE["seen"] = True
                    return self._twice() + self._value + inner(1) + sum(extra for extra in extra)
            """,
        start="""
            from math import floor as down
            from toy import limits as lim
            from toy.limits import LOW, NAMES, SIZE
            def scale(SIZE):
                return [LOW for LOW in range(SIZE)], LOW**2, down(2.5)
            def main():
                from toy.late import Child
                text = f"{{{NAMES[0]!r}}} {SIZE:3} {lim.TABLE['low']} {NAMES[1]}"
                return scale(2), lim.scale(3), lim.scale(3, by=2), Child(5).total(7, [1, 2]), lim.TABLE, text
            """,
    )
    write(tmp_path / "linked", units)
    expected = (([0, 1], 4, 2), 18, 6, 24, {"low": -2, "seen": True}, '{"a\'b"}   6 -2 c"{d}')
    assert run(tmp_path / "linked") == run(tmp_path / "source") == expected
    assert set(units) == {"toy.start", "toy.late"}
    assert "class Child" not in units["toy.start"]
    for gone in ("only_for_the_host", "LOW =", "NAMES", "_value"):
        assert gone not in "".join(units.values())


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("print(1)\ndef main(): pass", "line 1: this statement"),
        ("A = 1\nA = 2\ndef main(): pass", "line 2: this statement"),
        ("A = 1\ndef main():\n global A", "line 3: `global`"),
        ("from toy import other\ndef main(): other.A = 2", "this use of other.A"),
        ("from toy import other\ndef main(): return other", "this use of other"),
        ("def main():\n from toy import other", "an import of other than"),
        ("from toy import other\ndef main(other_make): other.make()", "a local named other_make"),
        ("from toy import other\nclass Twin: pass\ndef main(): other.make(), Twin", "two things named Twin"),
    ],
)
def test_what_linking_would_change_is_refused(source, cause, tmp_path):
    with pytest.raises(SafepulseError, match=cause):
        linked(tmp_path, start=source, other="A = 1\nclass Twin: pass\ndef make(): return Twin()")


def test_small_functions_are_written_out_only_where_nothing_can_change(tmp_path):
    units = linked(
        tmp_path,
        small="""
            LOG = []
            def difference(a, b):
                return a - b
            def twice(value):
                return value + value
            def after_popping(items, last):
                return items.pop() + last
            def length(items):
                return len(items)
            def passed_on(value):
                return -value
            def factorial(n):
                return n * factorial(n - 1) if n else 1
            def note(value):
                LOG.append(value)
                return value
            def min(value):
                note(value)
            """,
        start="""
            from toy import small
            def shadowing(len):
                note = small.length([len])
                return note
            def main():
                a, b, items = 1, 10, [1, 2, 3]
                small.min(0)
                return (
                    2 * small.difference(b, a + 1),
                    small.twice(small.note(4)),
                    small.after_popping(items, items[-1]),
                    shadowing(7),
                    list(map(small.passed_on, items)),
                    small.factorial(3),
                    min(a, b),
                    small.LOG,
                )
            """,
    )
    write(tmp_path / "linked", units)
    assert run(tmp_path / "linked") == run(tmp_path / "source") == (16, 8, 6, 1, [-1, -2], 6, 1, [0, 4])
    assert "(b - (a + 1))" in units["toy.start"] and "return A + A" in units["toy.start"]


def test_fields_share_a_short_name_unless_one_object_has_both(tmp_path):
    units = linked(
        tmp_path,
        start="""
            class Base:
                def fill(self):
                    self._base = 1
                    return self
                def base(self):
                    return self._base
            class Child(Base):
                pass
            class Grandchild(Child):
                def total(self):
                    self._own = 20
                    return self._own + self.base()
            class Stranger:
                def total(self):
                    self._strange = 300
                    return self._strange + self._given
            def main():
                stranger = Stranger()
                stranger._given = 4_000
                return Grandchild().fill().total() + stranger.total()
            """,
    )
    write(tmp_path / "linked", units)
    assert run(tmp_path / "linked") == run(tmp_path / "source") == 4_321
    assert set(re.findall(r"\.([A-Z])\b", units["toy.start"])) == set("ABC")


def test_an_assignment_of_several_values_gets_no_brackets_that_would_make_it_allocate(tmp_path):
    units = linked(
        tmp_path, start="def main():\n a, b = 1, (2, 3)\n a, b = b, a\n (c,) = a[:1]\n return b, c"
    )
    write(tmp_path / "linked", units)
    assert "a, b = 1, (2, 3)\n    a, b = b, a\n" in units["toy.start"]
    assert run(tmp_path / "linked") == (1, 2)


def test_two_late_imports_from_one_module_load_apart(tmp_path):
    start = "def main():\n from toy.kinds import One\n from toy.kinds import Two\n return One.n + Two.n"
    units = linked(tmp_path, start=start, kinds="class One: n = 1\nclass Two: n = 2")
    write(tmp_path / "linked", units)
    assert run(tmp_path / "linked") == 3 and "Two" not in units["toy.kinds"]


def test_a_private_class_is_found_under_its_shorter_name(tmp_path):
    write(tmp_path / "linked", linked(tmp_path, start="class _Own: n = 1\ndef main(): return _Own.n"))
    assert run(tmp_path / "linked") == 1


def test_the_commonest_names_take_one_byte_even_if_they_come_last(tmp_path):
    rare = "".join(f"\n        self.field{number} = 0" for number in range(200))

    def size(uses):
        body = f"{rare}\n        self.common = 1\n        self.sum = {' + '.join(['self.common'] * uses)}"
        start = f"class Many:\n    def __init__(self):{body}\ndef main():\n    return Many().sum"
        units = linked(tmp_path, start=start)
        write(tmp_path / str(uses), units)
        assert run(tmp_path / str(uses)) == uses
        return len(compile_source(units["toy.start"], "start"))

    assert size(60) - size(10) == 50 * 4  # `self`, the dot, the name and the plus
