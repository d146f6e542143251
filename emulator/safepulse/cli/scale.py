"""The commands that run many fleets, or time one."""

from typing import Annotated

import typer

from safepulse.cli.console import print_table, print_verdict, print_written, progress, say, until_stopped
from safepulse.cli.emulate import load
from safepulse.cli.options import Devices, OutFolder, ScenarioFile, Scheduler, Seed, Threads
from safepulse.results.verdict import Judgement
from safepulse_device.errors import InputError

_INTERRUPTED = 130  # the shell's exit status for Ctrl-C


def sweep(
    scenario: ScenarioFile,
    out: OutFolder,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B,C", help="The key to vary and its values, such as fleet.ambient_c=28,32,36."
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", min=2, help="How many seeds to run for each value.")] = 8,
    devices: Devices = None,
    seed: Seed = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """Run a scenario with several seeds and values of one key, and write a table and a plot."""
    from safepulse.fleet.workers import Workers
    from safepulse.report.sweep_files import save_sweep
    from safepulse.report.sweep_words import judge_sweep, sweep_table
    from safepulse.results.folder import check_writable
    from safepulse.running import sweep as sweeps
    from safepulse.scenario.variants import vary as make_variants

    if vary and len(vary) > 1:
        raise InputError("--vary: a sweep varies one key; run one for each value of the other")
    check_writable(out)
    loaded = load(scenario, devices, seed)
    key, variants = make_variants(loaded, vary[0]) if vary else ("", {"": loaded})
    if devices is not None and key.endswith("devices"):
        raise InputError(f"--devices: --vary sets {key} too; leave one out")

    def show_or_stop(share: float) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        show(share)

    with until_stopped() as stop:
        workers = Workers(threads, show_or_stop, scheduler)
        with progress("Sweeping") as show, workers:
            try:
                cases = sweeps.sweep(variants, seeds, workers)
            except sweeps.Interrupted as interruption:
                cases = interruption.cases
        if not cases:
            say("Stopped before any run had finished, so nothing was written.")
            raise typer.Exit(_INTERRUPTED)
        wanted, finished = seeds * len(variants), sum(len(case.seeds) for case in cases)
        save_sweep(key, cases, out, wanted - finished)

    print_verdict(judge_sweep(key, cases, wanted - finished))
    print_table(*sweep_table(cases))
    say(f"Means of {sweeps.count_seeds(cases)}, with 95% confidence.")
    print_written(out / "sweep.csv", out / "sweep.png")
    if finished < wanted:
        raise typer.Exit(_INTERRUPTED)


def bench(
    devices: Annotated[
        int, typer.Option(metavar="N", min=1000, help="How many devices the 12-hour run has.")
    ] = 1_000_000,
    up_to: Annotated[
        int,
        typer.Option(
            metavar="N", min=0, help="How many devices the table of sizes goes up to; 0 for no table."
        ),
    ] = 100_000_000,
    plants: Annotated[bool, typer.Option("--plants", help="Also time each preset and house model.")] = False,
    threads: Threads = None,
) -> None:
    """Time the emulator, and compare it with NumPy, scalar Numba, GridLAB-D and this machine's limit."""
    from safepulse.bench import speeds

    def show(title: str, unit: str, found: list[speeds.Speed]) -> None:
        rows = [
            (
                speed.name,
                f"{speed.per_s / 1e6:,.{0 if speed.per_s > 1e7 else 3}f}",
                f"{speed.per_s / found[0].per_s:.3g}",
                f"{speed.seconds:.2f}",
                f"{speed.peak_bytes / 1e6:.0f}" if speed.peak_bytes else "",
            )
            for speed in found
        ]
        say("")
        print_table((title, "M device-steps/s", unit, "seconds", "peak MB"), rows)

    with progress("Timing") as report:
        found = speeds.compare(devices, threads, report)
    whole, numpy_loop = found[-1], found[0]
    took = f"12 hours of {devices:,} devices took {whole.seconds:.1f} s"
    print_verdict(Judgement(f"{took}, which is {whole.per_s / numpy_loop.per_s:.3g} times NumPy's speed."))
    say(speeds.describe_machine(threads))
    show("", "× NumPy", found)
    if plants:
        with progress("Timing each plant") as report:
            found = speeds.by_plant(devices, threads, report)
        show("whole run, 12 hours", "× paper", found)
    with progress("Timing each size") as report:
        sizes = speeds.by_size(up_to, threads, report)
    if sizes:
        rows = [
            (
                size.name,
                f"{size.seconds:.2f}",
                f"{size.peak_bytes / 1e6:.0f}",
                f"{1e9 / size.per_s:.3f}",
                f"{speeds.beyond_start_up_ns(size, sizes[0]):.3f}" if size is not sizes[0] else "",
            )
            for size in sizes
        ]
        say("")
        print_table(
            ("whole run, SP-3, 4 hours", "seconds", "peak MB", "ns a device-step", "past the first row"), rows
        )


COMMANDS = (sweep, bench)
