import pytest

from safepulse_device import command as cmd
from support.thermostat import make_command

WIDTH, SHIFT = {"width_s": (1, 7_200)}, {"shift_uc": (1, 10_000_000), "hold_s": (1, 86_400)}
DIRECTION = {"direction": (0, 1)}
LIMITS = {
    0: {},
    1: DIRECTION,
    2: DIRECTION | SHIFT,
    3: DIRECTION | WIDTH,
    4: DIRECTION | SHIFT | {"share": (0, 10_000)},
    5: DIRECTION | WIDTH,
    6: DIRECTION | SHIFT,
    7: DIRECTION | SHIFT | {"width_s": (600, 7_200)},
}


def test_the_numbers_that_frames_carry():
    assert list(cmd.new_command()) == [0] * 8
    assert list(make_command(1, 2, 3, 4, 5, 6, 7, 8)) == [1, 2, 3, 4, 5, 6, 7, 8]
    protocols = [cmd.CANCEL, cmd.SP1, cmd.SP2, cmd.SP3, cmd.HYBRID, cmd.NAIVE_SWITCH, cmd.NAIVE_SHIFT]
    assert [*protocols, cmd.RAMP] == [0, 1, 2, 3, 4, 5, 6, 7]
    assert cmd.PROTOCOL_NAMES == (
        "cancel",
        "sp1",
        "sp2",
        "sp3",
        "hybrid",
        "naive-switch",
        "naive-shift",
        "ramp",
    )
    assert (cmd.DOWN, cmd.UP, cmd.DIRECTION_NAMES) == (0, 1, ("down", "up"))


@pytest.mark.parametrize("protocol", LIMITS)
def test_each_field_has_exact_limits_and_is_zero_where_unused(protocol):
    valid = {name: least for name, (least, _) in LIMITS[protocol].items()}
    for field in ("direction", "width_s", "shift_uc", "hold_s", "share"):
        least, most = LIMITS[protocol].get(field, (0, 0))
        values = (least - 1, least, most, most + 1)
        verdicts = [cmd.in_range(make_command(protocol, **valid | {field: value})) for value in values]
        assert verdicts == [False, True, True, False], field


def test_only_sp3_may_be_scattered_and_then_it_needs_firmware_2():
    for protocol, limits in LIMITS.items():
        valid = {name: least for name, (least, _) in limits.items()}
        plain, scattered = make_command(protocol, **valid), make_command(protocol + 256, **valid)
        assert cmd.in_range(scattered) == (protocol == cmd.SP3)
        assert (cmd.needed_firmware(plain), cmd.needed_firmware(scattered)) == (
            2 if protocol == cmd.RAMP else 1,
            2,
        )


@pytest.mark.parametrize("protocol", [-1, 8])
def test_unknown_protocols_are_out_of_range(protocol):
    assert not cmd.in_range(make_command(protocol))


@pytest.mark.parametrize(
    ("low", "high", "is_valid"),
    [(0, 1, True), (65_535, 65_536, True), (-1, 1, False), (0, 65_537, False), (5, 5, False), (6, 5, False)],
)
def test_a_cohort_is_not_empty_and_lies_within_the_positions(low, high, is_valid):
    assert cmd.in_range(make_command(cmd.SP1, low=low, high=high)) == is_valid


def test_a_cohort_includes_its_low_end_only():
    command = make_command(cmd.SP1, low=100, high=200)
    assert [cmd.addresses(command, place) for place in (99, 100, 199, 200)] == [False, True, True, False]
