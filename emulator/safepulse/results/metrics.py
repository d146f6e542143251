"""The figures of merit. docs/reference/results.md defines each."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from safepulse.results import disturbances
from safepulse.results.disturbances import Disturbance, Outcome, sign_of
from safepulse.results.goal import Homes, Tracking
from safepulse.results.swings import RINGING_FROM_S, RINGING_UNTIL_S, Curve
from safepulse.results.swings import Floats as Floats
from safepulse.results.swings import interval_means as interval_means
from safepulse.scenario.command import Command
from safepulse.scenario.faults import Outage
from safepulse.units import format_duration


@dataclass(frozen=True)
class Event:
    """Commands less than three hours apart, or an outage, and the fleet's answer to them."""

    start_s: int
    end_s: int
    description: str
    pulse_depth_kw: float
    rebound_kw: float
    ringing_percent: float | None  # None if the run ends too early to tell
    net_energy_kwh: float
    echo_percent: float | None = None  # None if the fleet is never left alone for long enough
    is_outage: bool = False
    has_load: bool = True  # ringing is a share of the baseline, so there is none without one

    @property
    def echo_in_words(self) -> str:
        if self.echo_percent is None:
            return "-"
        return "at least " * (self.end_s - self.start_s < RINGING_FROM_S) + f"{self.echo_percent:.1f}%"

    @property
    def ringing_in_words(self) -> str:
        if self.ringing_percent is None:
            return "needs 3h after it" if self.has_load else "no load"
        return f"{self.ringing_percent:.2f}%"


@dataclass(frozen=True)
class Chance:
    """What a fleet of the same size shows when nothing disturbs it."""

    ringing_percent: float | None = None
    echo_percent: float | None = None

    @property
    def in_words(self) -> tuple[str, str]:
        return (
            "-" if self.ringing_percent is None else f"{self.ringing_percent:.2f}%",
            "-" if self.echo_percent is None else f"{self.echo_percent:.1f}%",
        )


@dataclass(frozen=True)
class Comfort:
    """The average home's, over the run."""

    minutes_outside_band: float
    degree_minutes_outside_band: float
    worst_outside_band_c: float  # of any watched home


@dataclass(frozen=True)
class Metrics:
    """Pulse depth, rebound and ringing are the largest of the commands' events, and echo of any event."""

    baseline_kw: float
    pulse_depth_kw: float | None
    rebound_kw: float | None
    ringing_percent: float | None
    net_energy_kwh: float
    extra_switches_per_device: float
    comfort: Comfort
    baseline_comfort: Comfort
    events: tuple[Event, ...]  # those of commands, then those of outages
    echo_percent: float | None = None
    chance: Chance = Chance()
    goal: Tracking | None = None  # these two only in a run with a goal
    homes: tuple[Homes, ...] = ()
    overrides: int = 0  # how many times an owner ended an event


def largest(values: Iterable[float | None]) -> float | None:
    return max((value for value in values if value is not None), default=None)


def cluster(commands: Sequence[Command]) -> list[list[Command]]:
    clusters: list[list[Command]] = []
    for command in commands:
        if not clusters or command.at_s - clusters[-1][-1].at_s >= RINGING_UNTIL_S:
            clusters.append([])
        clusters[-1].append(command)
    return clusters


def measure_events(
    commands: Sequence[Command],
    power_kw: Floats,
    baseline_kw: Floats,
    step_s: int,
    outcomes: Sequence[Outcome] | None = None,
    outages: Sequence[Outage] = (),
) -> tuple[Event, ...]:
    """`commands` are in order of time. Without their `outcomes`, all count as obeyed."""
    curve = Curve(power_kw - baseline_kw, baseline_kw, step_s)
    commands = [command for command in commands if command.at_s < curve.duration_s]
    outcomes = [{"obeyed": 1}] * len(commands) if outcomes is None else outcomes[: len(commands)]
    clusters = cluster(commands)
    starts_s = [together[0].at_s for together in clusters]
    pushes = disturbances.of_commands(commands, outcomes)
    signs = {bisect_right(starts_s, p.at_s) - 1: p.sign for p in pushes[::-1] if p.sign and not p.is_return}
    cuts = [Disturbance(outage.at_s, curve.duration_s, -1, outage.share) for outage in outages]
    ringings = list(curve.ringings(pushes))
    echoes = list(curve.echoes(sorted(pushes + cuts, key=lambda push: push.at_s)))

    events = []
    for number, (together, limit_s) in enumerate(
        zip(clusters, [*starts_s[1:], curve.duration_s], strict=False)
    ):
        start_s = starts_s[number]
        end_s = min(limit_s, max(c.at_s + (c.hold_s or 0) for c in together) + RINGING_UNTIL_S)
        shortest_s = min(max(c.width_s or 60, step_s) for c in together)
        words = (
            "; ".join(c.describe() for c in together) if len(together) <= 2 else f"{len(together)} commands"
        )
        event = _measure_pulse(
            curve, words, start_s, end_s, signs.get(number, sign_of(together[0])), shortest_s
        )
        if not any(start_s - RINGING_UNTIL_S < push.at_s < limit_s for push in pushes):
            # Nothing moved the fleet, so these are its swings by chance.
            idle = [Disturbance(start_s, start_s, sign_of(together[0]), 0)]
            ringings += curve.ringings(idle)
            echoes += curve.echoes(idle)
        ringing, echo = (
            largest(value for at_s, value in found if start_s <= at_s < limit_s)
            for found in (ringings, echoes)
        )
        events.append(replace(event, ringing_percent=ringing, echo_percent=echo))
    return tuple(events)


def measure_outages(
    outages: Sequence[Outage], baseline_kw: Floats, undisturbed_kw: Floats, step_s: int
) -> tuple[Event, ...]:
    """The baseline has the outages and no commands, so no command's pulse is laid at an outage's door."""
    curve = Curve(baseline_kw - undisturbed_kw, undisturbed_kw, step_s)
    outages = sorted(outages, key=lambda outage: outage.at_s)
    pushes = disturbances.of_outages(outages)
    ringings, echoes = dict(curve.ringings(pushes)), dict(curve.echoes(pushes))
    events = []
    for outage, push in zip(outages, pushes, strict=True):
        limit_s = min((other.at_s for other in outages if other.at_s > push.at_s), default=curve.duration_s)
        words = f"outage, {format_duration(outage.duration_s)}"
        words += f", {100 * outage.share:g}% of homes" * (outage.share < 1)
        end_s = min(limit_s, push.until_s + RINGING_UNTIL_S)
        event = _measure_pulse(curve, words, push.at_s, end_s, -1, max(outage.duration_s, step_s))
        ringing, echo = ringings.get(push.at_s), echoes.get(push.at_s)
        events.append(replace(event, ringing_percent=ringing, echo_percent=echo, is_outage=True))
    return tuple(events)


def _measure_pulse(curve: Curve, words: str, start_s: int, end_s: int, sign: int, width_s: int) -> Event:
    step_s = curve.step_s
    along_kw = sign * interval_means(
        curve.change_kw, step_s, start_s, end_s, min(60, end_s - start_s, width_s)
    )
    is_long_enough = end_s - start_s >= RINGING_UNTIL_S
    from_s = start_s + RINGING_FROM_S if is_long_enough else 0
    until_s = start_s + RINGING_UNTIL_S if is_long_enough else curve.duration_s
    return Event(
        start_s=start_s,
        end_s=end_s,
        description=words,
        pulse_depth_kw=max(0.0, float(along_kw.max())),
        rebound_kw=max(0.0, float(-along_kw.min())),
        ringing_percent=None,
        net_energy_kwh=float(curve.change_kw[start_s // step_s : end_s // step_s].sum() * step_s / 3600),
        has_load=bool(curve.baseline_kw[from_s // step_s : until_s // step_s].any()),
    )
