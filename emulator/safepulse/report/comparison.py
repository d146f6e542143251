"""What a report shows besides the result itself: the other kind of control, and single houses."""

from dataclasses import dataclass

from safepulse.fleet.workers import Progress, Workers
from safepulse.results.metrics import Event, cluster
from safepulse.results.power_figure import Shown
from safepulse.results.result import Result
from safepulse.results.traces import Traces, trace_homes
from safepulse.running.channel import Reception
from safepulse.running.whole import emulate
from safepulse.scenario.command import Command, keys_taken_by

MOST_EVENTS_SHOWN = 6
LEAD_IN_S = 15 * 60
_MOST_COMPARED_DEVICES = 200_000
_TRACED_DEVICES, _TRACED_LOOKS = 32, 600
_PAPER_SHED = "10min"  # SP-1 has no width; this is the naive shed that the paper sets against it
_SAFE_FOR = {"naive-switch": "sp3", "naive-shift": "sp2"}


@dataclass(frozen=True)
class CloseUp:
    """The stretch of time that a panel shows."""

    event: Event | None
    commands: list[Command]
    from_s: int
    until_s: int
    traces: Traces

    @property
    def zero_s(self) -> int:
        return self.event.start_s if self.event else 0


@dataclass(frozen=True)
class Comparison(Shown):
    close_ups: list[CloseUp]


def counterpart(command: Command, is_naive_wanted: bool = True) -> Command:
    """Under the other kind of control: a shift for a shift, and a switch for any other push."""
    taken = keys_taken_by(command.protocol)
    if command.is_naive == is_naive_wanted or "direction" not in taken:
        return command
    naive = "naive-shift" if "shift_c" in taken else "naive-switch"
    protocol = naive if is_naive_wanted else _SAFE_FOR[naive]
    unused = (taken - keys_taken_by(protocol)) | {"scatter"}
    keys = {key: value for key, value in command.to_dict().items() if key not in unused}
    if "width" in keys_taken_by(protocol) - taken:
        keys["width"] = _PAPER_SHED
    return Command.model_validate(keys | {"protocol": protocol})


def compare(result: Result, threads: int | None = None, progress: Progress | None = None) -> Comparison:
    """A run with a goal is judged against that goal, and needs neither of these."""
    scenario = result.scenario
    if scenario.goal:
        return Comparison(result, None, 1, False, [])
    is_naive = all(command.is_naive for command in result.commands if command.direction)
    swapped = tuple(counterpart(command, not is_naive) for command in result.commands)
    other = None
    with Workers(threads, progress) as workers:
        if swapped != result.commands:
            smaller = scenario.replace(devices=min(scenario.devices, _MOST_COMPARED_DEVICES))
            other = emulate(smaller, Reception(swapped, {}), "compiled", workers)
    scale = scenario.devices / other.scenario.devices if other else 1
    return Comparison(result, other, scale, is_naive and other is not None, _close_ups(result))


def _close_ups(result: Result) -> list[CloseUp]:
    scenario = result.scenario
    events: list[tuple[Event | None, list[Command]]]
    commanded = [event for event in result.metrics.events if not event.is_outage]
    # Commands that start past the end of the run have no event.
    events = list(zip(commanded, cluster(result.commands), strict=False)) or [(None, [])]
    close_ups = []
    for event, commands in events[:MOST_EVENTS_SHOWN]:
        from_s = max(0, commands[0].at_s - LEAD_IN_S) if commands else 0
        until_s = min(scenario.duration_s, (commands[-1].at_s if commands else 0) + 3 * 3600)
        first, last = from_s // scenario.step_s, until_s // scenario.step_s
        homes = range(min(_TRACED_DEVICES, scenario.groups[0].devices))
        traces = trace_homes(
            scenario, homes, None, range(first, last, max(1, (last - first) // _TRACED_LOOKS))
        )
        close_ups.append(CloseUp(event, commands, from_s, until_s, traces))
    return close_ups
