"""A thermostat's life at random: readings, commands, time jumps, an owner, and reboots."""

import random
from collections import namedtuple

from safepulse_device import command as cmd
from safepulse_device import controller as c
from safepulse_device import state as st
from support.thermostat import make_command

STEPS = 300
Life = namedtuple(
    "Life", "min_off_s min_on_s step_uc position dither comfort_uc cap band uptime_s seed firmware frost_uc"
)
# `now_s` is the board's clock, which a power cut restarts; `wall_s` runs on.
Step = namedtuple("Step", "action arguments now_s wall_s before after result")


def _life(seed):
    rng = random.Random(f"settings {seed}")

    def within(least, most, *usual):
        return rng.choice([*usual, *usual, least, most, rng.randint(least, most), rng.randint(least, most)])

    mode = rng.choice([st.COOL, st.HEAT])
    life = Life(
        min_off_s=within(0, 3_600, 300),
        min_on_s=within(0, 3_600, 120),
        step_uc=within(0, 1_000_000, 62_500),
        position=within(0, 65_535),
        dither=within(0, 1_023),
        comfort_uc=within(0, 10_000_000, 2_000_000),
        cap=within(0, 100, 50, 1, 3),
        band=(mode, within(-30_000_000, 85_000_000, 20_000_000), within(0, 20_000_000, 1_000_000)),
        uptime_s=within(0, 946_728_000),
        seed=seed,
        firmware=3 if seed >= 300 else 2 if seed % 3 else 1,
        frost_uc=0,
    )
    if mode == st.HEAT and seed % 2:  # from inside the band to past the comfort limit
        below_uc = rng.randint(0, life.band[2] + life.comfort_uc)
        return life._replace(frost_uc=max(life.band[1] - below_uc, 1_000_000))
    return life


# The same for every property, so that the test of what they reach speaks for all. Hypothesis would draw
# others whenever a constant changed in any imported module.
LIVES = [_life(seed) for seed in range(360)]


def power_up(state, life, band, opted_out):
    state[:] = st.new_state(life.firmware)
    c.fit_equipment(state, life.min_off_s, life.min_on_s, life.step_uc)
    c.enrol(state, life.position, life.dither, life.comfort_uc, life.cap)
    c.set_frost_floor(state, life.frost_uc)
    c.set_band(state, *band)
    c.set_opt_out(state, opted_out)
    c.boot(state, 0)


def _size(rng, least, most, usual):
    return rng.choice([least, most, usual, usual, rng.randint(least, most)])


def _command(rng):
    protocol = rng.choice([cmd.CANCEL, cmd.CANCEL, cmd.SP1, cmd.SP1, cmd.RAMP, *range(8)])
    fields = {} if protocol == cmd.CANCEL else {"direction": rng.randint(0, 1)}
    if cmd.takes_width(protocol):
        fields["width_s"] = _size(rng, 1, 7_200, 180)
    if protocol == cmd.RAMP:
        fields["width_s"] = _size(rng, 600, 7_200, 900)
    if cmd.takes_shift(protocol):
        fields |= {"shift_uc": _size(rng, 1, 10_000_000, 400_000), "hold_s": _size(rng, 1, 86_400, 900)}
    if protocol == cmd.HYBRID:
        fields["share"] = _size(rng, 0, 10_000, 3_600)
    if rng.random() < 0.1:
        fields["low"], fields["high"] = sorted(rng.sample(range(65_537), 2))
    if rng.random() < (0.5 if protocol == cmd.SP3 else 0.02):
        protocol += cmd.SCATTERED
    command = make_command(protocol, **fields)
    if rng.random() < 0.05:
        command[rng.randrange(cmd.FIELDS)] = rng.choice([-1, 0, 2**30 - 1])
    return command


def _reading_uc(rng, state):
    centre_uc, half_uc = state[st.SETPOINT_UC], state[st.HALF_BAND_UC]
    low_uc = centre_uc - half_uc + state[st.LOW_SHIFT_UC]
    high_uc = centre_uc + half_uc + state[st.HIGH_SHIFT_UC]
    luck = rng.random()
    if luck < 0.02:
        return rng.choice([c.NO_READING_UC, 2**30 - 1, rng.randint(-60_000_000, 128_000_000)])
    if luck < 0.1:
        return centre_uc + rng.choice([-1, 1]) * (half_uc + state[st.COMFORT_UC] + rng.randint(-1, 1))
    if luck < 0.15 and state[st.FROST_UC]:
        return state[st.FROST_UC] + rng.choice([0, 1_000_000]) + rng.randint(-1, 1)
    if luck < 0.5:
        marks = [low_uc, high_uc, low_uc, high_uc, state[st.WAKE_LOW_UC], state[st.WAKE_HIGH_UC]]
        mark_uc = rng.choice(marks)
        return (mark_uc if c.TOO_COLD_UC < mark_uc < c.TOO_HOT_UC else centre_uc) + rng.randint(-1, 1)
    return round(rng.uniform(low_uc - half_uc / 3, high_uc + half_uc / 3))


def _wait_s(rng, state, now_s):
    if rng.random() < 0.2:
        wait_s = state[rng.choice([st.WAKE_AT_S, st.LOCKED_UNTIL_S])] - now_s - rng.randint(0, 1)
        if 0 <= wait_s <= 86_400:
            return wait_s
    return rng.randint(0, 100_000 if rng.random() < 0.02 else rng.choice([2, 60, 900]))


def live(life):
    rng = random.Random(life.seed)
    state, band, opted_out = st.new_state(life.firmware), life.band, False
    now_s = wall_s = 0
    for number in range(STEPS):
        wait_s = life.uptime_s if number == 1 else _wait_s(rng, state, now_s) if number else 0
        now_s, wall_s, luck = now_s + wait_s, wall_s + wait_s, rng.random()
        if number == 0 or luck < 0.003:
            now_s, action, arguments = 0, power_up, (life, band, opted_out)
        elif luck < 0.01:
            action, arguments = c.boot, (now_s,)
        elif luck < (0.1 if band[0] == st.OFF else 0.025):
            other = (rng.randint(-1, 1), rng.randint(-30_000_000, 85_000_000), rng.randint(0, 20_000_000))
            band = tuple(rng.choice(pair) for pair in zip(life.band, other, strict=True))
            action, arguments = c.set_band, band
        elif life.firmware == 3 and 0.3 <= luck < 0.34:
            step_uc = rng.choice([-3_000_000, -500_000, 500_000, 3_000_000])
            band = (band[0], min(max(band[1] + step_uc, -30_000_000), 85_000_000), band[2])
            action, arguments = c.move_setpoint, band[1:2]
        elif life.firmware == 3 and 0.34 <= luck < 0.35:
            action, arguments = c.skip, (now_s,)
        elif luck < 0.06:  # a small step by hand
            band = (band[0], band[1] + rng.choice([-500_000, 500_000]), band[2])
            action, arguments = c.set_band, band
        elif luck > (0.9 if opted_out else 0.99):
            opted_out = not opted_out
            action, arguments = c.set_opt_out, (opted_out,)
        elif luck < 0.3:
            action, arguments = c.obey, (now_s, _command(rng), rng.random() < 0.7)
        else:
            age_s = 31 if rng.random() < 0.01 else rng.choice([0, 30])
            action, arguments = c.tick, (now_s, _reading_uc(rng, state), age_s)
        before = state[:]
        result = action(state, *arguments)
        yield Step(action, arguments, now_s, wall_s, before, state[:], result)
