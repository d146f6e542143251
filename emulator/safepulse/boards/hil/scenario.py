"""Makes a board one home of a scenario, and compares its relay with the emulator's after every step."""

from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial

from safepulse.boards.board import Board
from safepulse.boards.hil.bench import Failure, Trace
from safepulse.boards.hil.suite import Verdict, judge
from safepulse.fleet import layout
from safepulse.fleet.home import Home, busiest_home
from safepulse.scenario.model import Scenario
from safepulse_device import agenda, frame
from safepulse_device import command as cmd
from safepulse_device import state as st
from safepulse_device.errors import InputError
from safepulse_hardware.link import need_firmware_3

_INSTALLATION_FIELDS = st.DITHER + 1
_PLAUSIBLE_JUMP_UC = 200_000  # a board doubts a larger one until its next sample


def run_scenario(
    board: Board,
    scenario: Scenario,
    name: str,
    number: int,
    real_relay: bool = False,
    on_progress: Callable[[float], None] = lambda share: None,
) -> Verdict:
    """`number` counts the scenario's homes from 0, through its groups."""
    need_firmware_3(board.port, board.version, "play a scenario")
    test = partial(_compare, board, scenario, number, real_relay, on_progress)
    return judge(board, f"{name}, home {number + 1:,}", test)


def choose_home(scenario: Scenario, name: str, wanted: int | None) -> int:
    """`wanted` counts from 1. Raises InputError for a scenario that no board could play."""
    if naive := [command for command in scenario.commands if command.is_naive]:
        raise InputError(
            f"{name}: boards refuse {naive[0].protocol}, so none could agree; use a safe protocol"
        )
    if wanted and wanted > scenario.devices:
        raise InputError(f"--home: {name} has only {scenario.devices:,} homes")
    return wanted - 1 if wanted else busiest_home(scenario)


class _Airwaves:
    """The home's frames, signed for the board, and those of them that a broker would keep."""

    def __init__(self, board: Board, home: Home, step_s: int) -> None:
        self._board, self._home, self._step_s = board, home, step_s
        self._coming = deque(home.arrivals())
        self._kept: list[bytes] = []

    def send_until(self, now_s: int, has_power: bool) -> None:
        while self._coming and self._coming[0][0] <= now_s:
            arrival_s, row = self._coming.popleft()
            start_s, board_s = row[agenda.START_S], self._board.time_s
            # The board's clock stands still between steps, so the frame must be good until the next.
            life_s = max(row[agenda.EXPIRES_S], max(arrival_s, start_s) + self._step_s) - start_s
            lead_s = min(max(start_s - board_s, 0), frame.MAX_LEAD_S)
            data = self._board.sign(
                row[: cmd.FIELDS], start_s - lead_s - board_s, lead_s, min(life_s, frame.MAX_LIFE_S)
            )
            if agenda.is_kept(row, start_s - row[layout.SENT_S]):
                self._kept.append(data)
            if has_power and self._home.dark_until_s(arrival_s) is None:
                self._board.deliver(data)

    def hand_over_kept(self) -> None:
        for data in [*self._kept, b""]:  # the last spares the board its wait for more
            self._board.deliver(data, is_kept=True)


def _install(board: Board, home: Home, real_relay: bool) -> None:
    group = home.group
    schedule = {
        "schedule": group.schedule,
        "weekend_schedule": group.weekend_schedule,
        "recovery_s": group.route_s,
        "time_zone": group.time_zone or "UTC",
    }
    board.start_test(
        real_relay,
        firmware=group.firmware,
        equipment=group.mode,
        setpoint_c=home.state[st.PLAIN_UC] / 1e6 if group.schedule else group.setpoint_c,
        deadband_c=min(max(home.state[st.HALF_BAND_UC] / 5e5, 0.125), 20),  # a wide band does not scatter
        frost_c=group.frost_c,
        min_off_s=group.min_off_s,
        min_on_s=group.min_on_s,
        position=home.state[st.POSITION],
        dither=home.state[st.DITHER],
        **schedule if group.schedule else {},
    )
    if group.schedule:
        board.set_clock(datetime.fromtimestamp(home.zero_unix_s, UTC))
    board.set_state(home.state)  # the home has a past, which a board that has just booted lacks


def _override(board: Board, home: Home) -> None:
    if home.group.firmware >= 3:
        board.set_skip(True)
    else:
        board.set_opt_out(True)
        board.set_opt_out(False)


def _compare(
    board: Board,
    scenario: Scenario,
    number: int,
    real_relay: bool,
    on_progress: Callable[[float], None],
    trace: Trace,
) -> None:
    """The emulator's relay drives the house. Until the two differ, that is the board's too."""
    home = Home(scenario, number)
    airwaves = _Airwaves(board, home, scenario.step_s)
    setpoint_uc, half_band_uc = home.state[st.SETPOINT_UC], home.state[st.HALF_BAND_UC]
    trace.band_c = (setpoint_uc - half_band_uc) / 1e6, (setpoint_uc + half_band_uc) / 1e6
    trace.actions_s = [row[agenda.START_S] for _, row in home.arrivals()]
    _install(board, home, real_relay)
    shown_uc = back_s = None
    for now_s in range(0, scenario.duration_s, scenario.step_s):
        reading_uc, temperature_c = home.reading_uc(), home.temperature_c()
        dark_until_s = home.dark_until_s(now_s)
        has_power = dark_until_s is None
        if has_power and back_s is not None:
            airwaves.send_until(back_s - 1, has_power=False)
            board.cut_power(f"{back_s - board.time_s}s")
            board.set_state(home.state[:_INSTALLATION_FIELDS])  # settings have fewer digits than a home has
            airwaves.hand_over_kept()
            shown_uc = None
        back_s = dark_until_s
        overrides = home.overrides
        home.advance()
        if home.overrides > overrides and has_power:
            _override(board, home)
        airwaves.send_until(now_s, has_power)
        if has_power:
            board.set_temperature(reading_uc / 1e6)
            if shown_uc is None or abs(reading_uc - shown_uc) > _PLAUSIBLE_JUMP_UC:
                board.show_sample()
            shown_uc = reading_uc
            board.step_to(now_s)
        is_on = has_power and board.relay
        trace.add(now_s, temperature_c, is_on, home.state[st.RELAY])
        if is_on != home.state[st.RELAY]:
            raise Failure(f"the board's relay is {'on' if is_on else 'off'}, and the emulator's is not")
        on_progress(now_s / scenario.duration_s)
