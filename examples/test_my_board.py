"""Your own tests of a board, with the `board` fixture that safepulse gives pytest.

pytest test_my_board.py                              # on a virtual board
pytest test_my_board.py --board-port /dev/ttyUSB0    # on a flashed one
"""

import safepulse


def test_a_shed_stops_the_compressor_for_its_width(board: safepulse.Board) -> None:
    board.set_temperature(22)  # the set point is 21
    board.advance("10min")
    assert board.relay

    board.send("sp3", direction="down", width="6min")
    board.advance("5min")
    assert not board.relay
    board.advance("2min")
    assert board.relay


def test_a_heater_rests_after_a_power_cut_and_keeps_its_set_point(board: safepulse.Board) -> None:
    board.start_test(equipment="heat", min_off="3min")
    board.set_setpoint(23)
    board.set_temperature(20)
    board.cut_power("1min")
    board.advance("2min")
    assert not board.relay
    board.advance("2min")
    assert board.relay
    assert board.status()["setpoint_c"] == 23
