"""One thermostat on the bench, for example tests of the controller."""

from safepulse_device import command as cmd
from safepulse_device import controller
from safepulse_device import state as st

FAVOURED, OTHER = "favoured", "other"
# Mode, direction, and the way the temperature drifts in the relay state that the direction favours.
WAYS = {
    "cool-down": (st.COOL, cmd.DOWN, 1),
    "cool-up": (st.COOL, cmd.UP, -1),
    "heat-down": (st.HEAT, cmd.DOWN, -1),
    "heat-up": (st.HEAT, cmd.UP, 1),
}


def make_command(protocol, direction=0, low=0, high=65_536, width_s=0, shift_uc=0, share=0, hold_s=0):
    command = cmd.new_command()
    command[cmd.PROTOCOL], command[cmd.DIRECTION] = protocol, direction
    command[cmd.COHORT_LOW], command[cmd.COHORT_HIGH] = low, high
    command[cmd.WIDTH_S], command[cmd.SHIFT_UC] = width_s, shift_uc
    command[cmd.SP1_SHARE], command[cmd.HOLD_S] = share, hold_s
    return command


def booted(
    mode=st.COOL,
    min_off_s=0,
    min_on_s=0,
    step_uc=0,
    position=0,
    dither=0,
    comfort_uc=2_000_000,
    cap=10,
    firmware=2,
):
    """Booted at 0 s, with a band from 19.5 to 20.5 °C."""
    state = st.new_state(firmware)
    controller.fit_equipment(state, min_off_s, min_on_s, step_uc)
    controller.enrol(state, position, dither, comfort_uc, cap)
    controller.set_band(state, mode, 20_000_000, 1_000_000)
    controller.boot(state, 0)
    return state


def window(state):
    return state[st.WAKE_LOW_UC], state[st.WAKE_HIGH_UC], state[st.WAKE_AT_S]


class Bench:
    """Lets a test written for a cooler asked for less power run in all four ways.

    Read FAVOURED as off and OTHER as on. Temperatures are microdegrees from the set point, so the band is
    (-500_000, 500_000). The relay switched to `start` at 4_000 s, and commands come at 10_000 s.
    The scattering that follows a boot is over.
    """

    def __init__(self, way, start, favoured_min_s=0, other_min_s=0, **settings):
        self.mode, self.direction, self.sign = WAYS[way]
        timers = (other_min_s, favoured_min_s) if self.direction else (favoured_min_s, other_min_s)
        self.state = booted(self.mode, *timers, **settings)
        self.state[st.WILL_SCATTER] = 0
        self.see(2_000, 500_000 if start == FAVOURED else -500_000)
        assert self.see(4_000, -500_000 if start == FAVOURED else 500_000)[0] == start

    def see(self, now_s, offset_uc):
        """The relay and the phase after a tick."""
        relay = controller.tick(self.state, now_s, 20_000_000 + self.sign * offset_uc, 0)
        return FAVOURED if relay == self.direction else OTHER, self.state[st.PHASE]

    def follow(self, *rows):
        for now_s, offset_uc, relay, phase in rows:
            assert (now_s, offset_uc, *self.see(now_s, offset_uc)) == (now_s, offset_uc, relay, phase)

    def send(self, protocol, now_s=10_000, opposite=False, **fields):
        direction = 0 if protocol == cmd.CANCEL else self.direction ^ opposite
        return controller.obey(self.state, now_s, make_command(protocol, direction, **fields), True)

    def shift(self, shift_uc=400_000, hold_s=14_400, protocol=cmd.SP2, **rest):
        return self.send(protocol, shift_uc=shift_uc, hold_s=hold_s, **rest)

    @property
    def band(self):
        edges = (self.state[st.LOW_SHIFT_UC] - 500_000, self.state[st.HIGH_SHIFT_UC] + 500_000)
        return edges if self.sign > 0 else (-edges[1], -edges[0])

    @property
    def debt(self):
        return self.state[st.DEBT_UC], self.state[st.REPAYS_LEFT]
