"""Runs under MicroPython: the rig with a home broker in place of its socket, so that days pass in seconds."""

import errno
import json

from firmware_rig import Rig

from safepulse_device.net import mqtt


class HomeRig(Rig):
    def power_up(self):
        self.states, self.configs = [], {}
        self.outage = None  # or "refuses", as after the broker's crash, or "silent", as after its computer's
        self.connections, self._link, self._input = 0, None, b""
        mqtt.Client.run_at = lambda client, ip: client._converse(
            self._accept(), client._station.now_s + client.connect_wait_s
        )
        super().power_up()

    def _accept(self):
        self._link, self._input = self.outage, b""
        return self

    def crash(self, outage):
        self.outage = self._link = outage

    def write(self, data):
        if not self._link:
            self._input += {0x10: b"\x20\x02\0\0", 0x82: b"\x90\x05\0\x01\0\0\0", 0xC0: b"\xd0\0"}.get(
                data[0], b""
            )
            if b"/config{" in data:
                self.configs[data.split(b"/")[1].decode()] = json.loads(data.split(b"/config", 1)[1])
            elif b"/state{" in data:
                self.states.append(json.loads(data.split(b"/state", 1)[1]))
            self.connections += data[0] == 0x82
        return len(data)

    def readinto(self, space):
        if self._link == "refuses":
            raise OSError(errno.ECONNREFUSED)
        count = min(len(space), len(self._input))
        space[:count], self._input = self._input[:count], self._input[count:]
        return count or None

    def seconds_to(self, condition):
        for seconds in range(300):
            if condition():
                return seconds
            self.run(1, 100)
        raise AssertionError(self.states[-1])
