"""From a scenario to its result."""

from collections.abc import Callable, Iterable

import numpy as np
import psutil
from numpy.typing import NDArray

from safepulse.fleet.broadcasts import NO_BROADCASTS, broadcast_table
from safepulse.fleet.engines import EngineName, load_engine
from safepulse.fleet.layout import OUTCOME_NAMES
from safepulse.fleet.shard import Span
from safepulse.fleet.totals import Totals, start_runs, start_totals
from safepulse.fleet.watch import SAMPLE_DEVICES, Temperatures, Twins, watch_temperatures, watch_twins
from safepulse.fleet.workers import Progress, Workers
from safepulse.results.goal import measure_homes, measure_tracking
from safepulse.results.metrics import Chance, Metrics, largest, measure_events, measure_outages
from safepulse.results.result import Result, measure_comfort
from safepulse.results.undisturbed import Undisturbed
from safepulse.running.channel import Reception, broadcast
from safepulse.scenario.model import Scenario
from safepulse_device.errors import InputError

# A steady baseline is a single number, which this much work finds to about 0.05%.
_STEADY_BASELINE_DEVICE_STEPS = 10**9


def run(
    scenario: Scenario,
    *,
    broker: str | None = None,
    engine: EngineName = "compiled",
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Result:
    """Emulate a scenario, and return its `Result`. That depends on the scenario alone, not on the options.

    Args:
        scenario: a `Scenario`, from `load_scenario` or `example`.
        broker: "embedded" or a URL such as "mqtt://127.0.0.1:1883", to send the commands through MQTT.
        engine: "compiled", or "python" to run the same source uncompiled.
        threads: how many threads to use. The default is one for each core.
        scheduler: "local" or a Dask scheduler's address, to share the work over a cluster.
        progress: a function that is called with the share of the work that is done, from 0 to 1.

    Raises:
        InputError: for bad input.
        SafepulseError: if the broker or the cluster fails.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"run takes a Scenario, not a {type(scenario).__name__}; make one with load_scenario"
        )
    with Workers(threads, progress, scheduler) as workers:
        return run_with(scenario, workers, broker, engine)


def run_with(
    scenario: Scenario, workers: Workers, broker: str | None = None, engine: EngineName = "compiled"
) -> Result:
    _check_memory(scenario)
    loading = workers.start(load_engine, engine)
    reception = broadcast(scenario, broker)
    loading.result()
    return emulate(scenario, reception, engine, workers)


def emulate(scenario: Scenario, reception: Reception, engine: EngineName, workers: Workers) -> Result:
    broadcasts = broadcast_table(reception.commands)
    commands = tuple(sorted(reception.commands, key=lambda command: command.at_s))
    counts = [group.devices for group in scenario.groups]
    most = max(SAMPLE_DEVICES, _STEADY_BASELINE_DEVICE_STEPS // scenario.steps // len(counts))
    is_sampled = bool(reception.commands) and scenario.is_steady and max(counts) > most
    quiet_counts = [min(count, most) for count in counts] if is_sampled else counts
    watched = _start_watching(scenario, broadcasts, engine, workers)
    with_quiet = bool(reception.commands) and not is_sampled
    runs = start_runs(scenario, counts, broadcasts, engine, workers, with_quiet)
    totals = runs[0]
    quiet = start_totals(scenario, quiet_counts, NO_BROADCASTS, engine, workers) if is_sampled else runs[-1]
    is_disturbed = reception.commands or scenario.outages
    undisturbed = Undisturbed(scenario, quiet, quiet_counts, engine, workers) if is_disturbed else None
    workers.finish()

    power_kw = totals.power_w.sum(axis=0) / 1000
    baseline_kw = _steady_level_kw(totals, quiet) if scenario.is_steady else quiet.power_w.sum(axis=0) / 1000
    temperatures, quiet_temperatures, twins = watched()
    outcomes = tuple(name_outcomes(row) for row in totals.outcomes)
    events = every_event = measure_events(
        commands, power_kw, baseline_kw, scenario.step_s, outcomes, scenario.outages
    )
    if undisturbed and scenario.outages:
        every_event += measure_outages(
            scenario.outages, baseline_kw, undisturbed.power_kw(totals), scenario.step_s
        )
    extra_switches = totals.switches - quiet.switches * np.divide(counts, quiet_counts)
    first_s = commands[0].at_s if commands else None
    goal = scenario.goal
    metrics = Metrics(
        baseline_kw=float(baseline_kw.mean()),
        pulse_depth_kw=max((event.pulse_depth_kw for event in events), default=None),
        rebound_kw=max((event.rebound_kw for event in events), default=None),
        ringing_percent=largest(event.ringing_percent for event in events),
        net_energy_kwh=round(float((power_kw - baseline_kw).sum() * scenario.step_s / 3600), 3) + 0.0,
        extra_switches_per_device=float(extra_switches.sum() / scenario.devices),
        comfort=measure_comfort(scenario, temperatures),
        baseline_comfort=measure_comfort(scenario, quiet_temperatures),
        events=every_event,
        echo_percent=largest(event.echo_percent for event in every_event),
        chance=undisturbed.chance(totals) if undisturbed else Chance(),
        goal=measure_tracking(goal, power_kw, baseline_kw, scenario.step_s, first_s) if goal else None,
        homes=tuple(map(measure_homes, scenario.group_names, twins)),
        overrides=int(totals.overrides.sum()),
    )
    return Result(
        scenario=scenario,
        time_s=np.arange(scenario.steps) * scenario.step_s,
        power_kw=power_kw,
        baseline_kw=baseline_kw,
        group_power_kw=dict(zip(scenario.group_names, totals.power_w / 1000, strict=True)),
        metrics=metrics,
        commands=commands,
        outcomes=outcomes,
        frame_counts=reception.frame_counts,
        route=reception.route,
        temperatures=tuple(temperatures),
        twins=tuple(twins),
    )


def name_outcomes(counts: Iterable[int]) -> dict[str, int]:
    return {name: int(count) for name, count in zip(OUTCOME_NAMES, counts, strict=True) if count}


def steady_baseline_kw(scenario: Scenario, workers: Workers) -> float:
    """Without running the whole fleet, or the whole scenario."""
    sample = scenario.replace(duration=f"{5400 * scenario.step_s}s", command=[])
    counts = np.array([group.devices for group in scenario.groups])
    sampled = np.minimum(counts, _STEADY_BASELINE_DEVICE_STEPS // sample.steps // len(counts))
    quiet = start_totals(sample, sampled.tolist(), NO_BROADCASTS, "compiled", workers)
    workers.finish()
    return float(quiet.power_w.mean(axis=1) @ (counts / sampled) / 1000)


def _start_watching(
    scenario: Scenario, broadcasts: NDArray[np.int32], engine: EngineName, workers: Workers
) -> Callable[[], tuple[list[Temperatures], list[Temperatures], list[Twins]]]:
    """Call what it returns once the work is finished: each group with commands, without, and as twins."""
    spans = [
        Span(index, 0, min(group.devices, SAMPLE_DEVICES)) for index, group in enumerate(scenario.groups)
    ]
    is_twice = bool(scenario.goal or len(broadcasts))
    workers.expect((1 + is_twice) * sum(span.count for span in spans) * scenario.steps)
    if scenario.goal:
        pairs = [workers.start(watch_twins, scenario, span, broadcasts, engine, workers) for span in spans]
        return lambda: (
            [pair.result().commanded for pair in pairs],
            [pair.result().alone for pair in pairs],
            [pair.result() for pair in pairs],
        )
    # With no goal the two need not keep in step, so each has a thread of its own.
    watches = [
        [
            workers.start(watch_temperatures, scenario, span, table, engine, workers, is_shown)
            for span in spans
        ]
        for table, is_shown in [(broadcasts, True), (NO_BROADCASTS, False)][: 1 + is_twice]
    ]
    return lambda: ([each.result() for each in watches[0]], [each.result() for each in watches[-1]], [])


def _steady_level_kw(totals: Totals, quiet: Totals) -> NDArray[np.float64]:
    level_w = quiet.power_w.mean(axis=1) @ (totals.rated_w / quiet.rated_w)
    return np.full(totals.power_w.shape[1], level_w / 1000)


def _check_memory(scenario: Scenario) -> None:
    needed_bytes = scenario.steps * 8 * (2 * len(scenario.groups) + 10)
    free_bytes = psutil.virtual_memory().available
    if needed_bytes > free_bytes:
        raise InputError(
            f"the results of {scenario.steps:,} steps need {needed_bytes / 1e9:.1f} GB of memory, and "
            f"{free_bytes / 1e9:.1f} GB is free; shorten the duration or lengthen the step"
        )
