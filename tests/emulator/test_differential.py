"""Random frames, schedules, owners and power cuts move the relay alike in the kernel and on MicroPython."""

import json
import random
from collections import Counter, defaultdict

import numpy as np
import pytest

import safepulse
from safepulse.fleet import delivery, layout
from safepulse.fleet.broadcasts import broadcast_table, set_faults
from safepulse.fleet.shard import Shard, Span
from safepulse.scenario.command import keys_taken_by
from safepulse.scenario.schedule import for_a_board
from safepulse_broker.signing import sign_frame
from safepulse_device import agenda, protocols
from safepulse_device import command as cmd
from safepulse_device import state as st
from support.firmware import UNIX_S, key, on_board, settings

DURATION_S, DEVICES, SENSOR_STEP_UC = 3_600, 4, 62_500
SCRIPT = """
from replay import replay
for line in open("devices.json"):
    show(*replay(json.loads(line), frames, UNIX_S))
"""


def random_command(rng, sent_s, lead_s):
    protocol = rng.choice(["cancel", "sp1", "sp2", "sp3", "sp3", "hybrid", "ramp"])
    sizes = {
        "direction": rng.choice(["down", "up"]),
        "width": f"{rng.randint(1, 300)}s",
        "shift_c": rng.randint(1, 10) / 10,
        "sp1_share": rng.random(),
        "hold": f"{rng.randint(1, 600)}s",
        "within": f"{rng.randint(600, 900)}s",
        "scatter": rng.random() < 0.6,
    }
    return {
        "protocol": protocol,
        "at": f"{sent_s + lead_s}s",
        "lead": f"{lead_s}s",
        "life": f"{rng.choice([0, 10, 30, 120, 900])}s",
        "cohort": rng.choice([[0, 1], [0, 1], [0, 1], [0, 0.5], [0.3, 1]]),
    } | {name: sizes[name] for name in keys_taken_by(protocol)}


def random_scenario(seed):
    rng = random.Random(seed)
    # Whole minutes make ties. The burst is more than an agenda holds.
    times_s = [(60 * rng.randrange(58), rng.choice([0, 0, 20, 60, 300, 900])) for _ in range(20)]
    burst_s = rng.randrange(100, 2_000)
    times_s += [(burst_s + rng.randrange(60), rng.randrange(120, 1_500)) for _ in range(16)]
    cuts_s = [(0, 1)] + [(rng.randrange(3_000), rng.choice([1, 30, 200])) for _ in range(2)]
    times_s += [(at_s, length_s + 60) for at_s, length_s in cuts_s[1:]]  # sent in the dark, for after it
    rush_s = rng.randrange(3_000)  # due at once, so that a slow frame makes the next ones expire
    times_s += [(rush_s + later_s, 0) for later_s in range(0, 16, 2)]
    mode, ambient_c = rng.choice([("cool", 32), ("heat", 8)])
    group = {
        "devices": DEVICES,
        "mode": mode,
        "ambient_c": ambient_c,
        "setpoint_c": 20,
        "deadband_c": 1,
        "capacitance_kwh_per_c": 0.4,  # a cycle of a few minutes
        "sensor_step_c": SENSOR_STEP_UC / 1e6,
        "min_off": f"{rng.choice([0, 40, 120])}s",
        "min_on": f"{rng.choice([0, 30])}s",
        "events_per_day": 3 if seed % 4 == 1 else 100,
    }
    late = {"delay": "20s", "delay_spread": "30s", "loss": 0.1}
    # The hour in which the clocks change, with a change of the schedule every few minutes
    start, hours = [("2027-03-14 01:30", (1, 2, 3)), ("2027-11-07 01:15", (1, 1, 2))][seed % 2]
    times = {f"{rng.choice(hours):02}:{rng.randrange(60):02}" for _ in range(8)}
    people = {
        "schedule": [{"at": at, "setback_c": rng.randint(0, 4) / 2} for at in sorted(times)],
        "recovery": rng.choice(["0s", "10min", "3h"]),
        "schedule_spread": "5min",
        "time_zone": "America/Denver",
        "overrides_per_c_h": 100,
    }
    return safepulse.load_scenario(
        {
            "start": start,
            "duration": f"{DURATION_S}s",
            "step": "1s",
            "seed": seed,
            "channel": late if seed % 3 else {},
            "fleet": [
                group | {"name": f"firmware {number}", "firmware": number} | more
                for number, more in ((1, {}), (2, {}), (3, people))
            ],
            "command": [random_command(rng, *pair) for pair in times_s],
            "outage": [{"at": f"{at_s}s", "duration": f"{length_s}s"} for at_s, length_s in cuts_s],
        }
    )


def signed_frames(table):
    for sequence, row in enumerate(table.tolist(), 1):
        columns = {"issued": layout.SENT_S, "start": agenda.START_S, "expires": agenda.EXPIRES_S}
        times = {f"{name}_unix_s": UNIX_S + row[column] for name, column in columns.items()}
        yield sign_frame(key(), "test", sequence, row[: cmd.FIELDS], **times)


def arrivals(scenario, table, chance_key, position):
    """Rows by their second. Only the draw is the kernel's: the board gets late and others' frames too."""
    shared, by_second, last_s = np.zeros(1, layout.SHARED)[0], defaultdict(list), 0
    set_faults(shared, scenario)
    for number, row in enumerate(table.tolist()):
        is_addressed = cmd.addresses(row, position)
        with np.errstate(over="ignore"):
            own_s = delivery.own_arrival_s(shared, chance_key, number, table)
        arrival_s = max(last_s, own_s if is_addressed else row[layout.SENT_S])
        by_second[arrival_s].append(number)
        if arrival_s <= row[agenda.EXPIRES_S]:
            last_s = arrival_s
    return by_second


def kept_frames(scenario, table, by_second, position):
    """What a broker that clears nothing hands over at each boot, shuffled.

    The emulator gives no second chance to a frame that was lost or had no room, so those are left out.
    """
    waiting, state, rows, kept, handed = agenda.new_agenda(), st.new_state(), table.tolist(), [], {}
    state[st.POSITION] = position
    for now_s in range(DURATION_S):
        if any(now_s == outage.at_s + outage.duration_s for outage in scenario.outages):
            handed[now_s] = random.Random(now_s).sample(kept, len(kept))
        is_dark = any(0 <= now_s - outage.at_s < outage.duration_s for outage in scenario.outages)
        for number in by_second.get(now_s, ()):
            while agenda.take_next(waiting, rows, now_s) != agenda.NO_ROW:
                pass
            row = rows[number]
            is_kept = agenda.is_kept(row, row[agenda.START_S] - row[layout.SENT_S])
            if now_s <= row[agenda.EXPIRES_S] and (is_kept or not is_dark):
                turned_away = agenda.hear(waiting, rows, number, state)
                kept = [other for other in kept + [number] * is_kept if other != turned_away]
    return handed


def emulate(scenario, group_index, table, reached):
    """For each device, what a board needs to live its life, and its changes of [second, relay, phase]."""
    shard, temperatures_c, states = Shard(scenario, Span(group_index, 0, DEVICES)), [], []
    overrides, first_setpoints_uc = [np.zeros(DEVICES)], shard.state(st.SETPOINT_UC).copy()
    for _ in range(DURATION_S):
        temperatures_c.append(shard.temperature_c())
        shard.advance(1, table)
        overrides.append(shard.column("overrides").copy())
        states.append([shard.state(st.RELAY).copy(), shard.state(st.PHASE).copy()])
    group = shard.group
    for name, count in zip(layout.OUTCOME_NAMES, shard.outcomes.sum(axis=0), strict=True):
        reached[group.firmware, name] += count
    reached[group.firmware, "override"] += shard.overrides
    reached[group.firmware, "schedule"] += np.sum(shard.state(st.SETPOINT_UC) != first_setpoints_uc)
    for row in table.tolist():
        if any(0 <= row[layout.SENT_S] - outage.at_s < outage.duration_s for outage in scenario.outages):
            obeyed = shard.outcomes[row[layout.NUMBER], layout.OUTCOME_NAMES.index("obeyed")]
            reached[group.firmware, "sent in the dark"] += 0 if scenario.channel.delay_s else obeyed
    ramps = table[table[:, cmd.PROTOCOL] == cmd.RAMP, layout.NUMBER]
    reached[group.firmware, "ramp"] += shard.outcomes[ramps, layout.OUTCOME_NAMES.index("obeyed")].sum()
    readings_uc = np.floor(np.array(temperatures_c) * 1e6 / SENSOR_STEP_UC + 0.5).astype(int) * SENSOR_STEP_UC
    readings_uc = readings_uc.astype(object)
    for outage in scenario.outages:
        readings_uc[outage.at_s : outage.at_s + outage.duration_s] = None
    for device, trace in enumerate(np.transpose(states, (2, 0, 1)).tolist()):
        position, dither = (int(shard.state(field)[device]) for field in (st.POSITION, st.DITHER))
        shared_keys = ("min_off_s", "min_on_s", "events_per_day", "comfort_c", "deadband_c")
        given = {name: getattr(group, name) for name in shared_keys}
        if group.schedule:
            given |= {"recovery_s": group.route_s} | for_a_board(
                {"schedule": group.schedule, "time_zone": group.time_zone}, ""
            )
        life = {
            "clock_unix_s": scenario.unix_s(group_index) - int(shard.state(st.CLOCK_S)[device]),
            "skips_s": np.flatnonzero(np.diff(overrides, axis=0)[:, device]).tolist(),
            "firmware": group.firmware,
            "settings": settings(equipment=group.mode, position=position, dither=dither, **given),
            "readings_uc": readings_uc[:, device].tolist(),
            "arrivals": arrivals(scenario, table, int(shard.column("chance_key")[device]), position),
        }
        life["kept"] = kept_frames(scenario, table, life["arrivals"], position)
        yield life, [[at_s, *now] for at_s, now in enumerate(trace) if at_s == 0 or now != trace[at_s - 1]]


@pytest.mark.parametrize(
    "seeds", [range(5), pytest.param(range(5, 65), marks=pytest.mark.release)], ids=["few", "many"]
)
def test_a_board_and_the_kernel_switch_in_the_same_seconds(seeds, tmp_path):
    reached = Counter()
    for seed in seeds:
        scenario = random_scenario(seed)
        table = broadcast_table(scenario.commands)
        devices = [device for group in range(3) for device in emulate(scenario, group, table, reached)]
        (tmp_path / "devices.json").write_text("".join(json.dumps(life) + "\n" for life, _ in devices))
        boards = on_board(tmp_path, SCRIPT, frames=signed_frames(table))
        for (life, emulated), (changes, lost) in zip(devices, boards, strict=True):
            assert changes == emulated, f"seed {seed}, firmware {life['firmware']}"
            reached[life["firmware"], "lost agenda"] += lost
            reached.update((life["firmware"], phase) for _, _, phase in changes)

    fates = ["obeyed", "busy", "capped", "missed", "no-room", "withdrawn", "lost agenda"]
    fates += [protocols.SP1_BACK, protocols.SP2_OVERSTAY, protocols.SP3_HOLD, protocols.RETURNING]
    scattering = [protocols.SCATTER_APPROACH, protocols.SCATTER_STAY]
    assert [fate for fate in [*fates, "refused"] if not reached[1, fate]] == []
    assert [fate for fate in [*fates, *scattering, "ramp", "sent in the dark"] if not reached[2, fate]] == []
    assert [
        fate for fate in ("obeyed", "owner-declined", "override", "schedule") if not reached[3, fate]
    ] == []
    assert not reached[1, "sent in the dark"]
    assert not any(
        reached[key] for key in [(2, "refused"), (1, "ramp"), (1, scattering[0]), (1, scattering[1])]
    )
