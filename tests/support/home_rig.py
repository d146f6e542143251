"""Runs under MicroPython: the rig with a home broker in place of its socket, so that days pass in seconds."""

import errno
import json

from firmware_rig import Rig

from safepulse_device.net import mqtt

ANSWERS = {0x10: b"\x20\x02\0\0", 0x82: b"\x90\x06\0\x01\0\0\0\0", 0xC0: b"\xd0\0"}


class Link:
    def __init__(self, rig):
        self.rig, self.outage, self.input = rig, rig.outage, b""
        self.stalled_until_ms = rig.stalled_until_ms

    def write(self, data):
        if not self.outage:
            self.input += ANSWERS.get(data[0], b"")
            if b"/config{" in data:
                config = json.loads(data.split(b"/config", 1)[1])
                self.rig.configs.setdefault(data.split(b"/")[1].decode(), config)
                self.rig.configs[config["name"]] = config
            elif b"/state{" in data:
                self.rig.states.append(json.loads(data.split(b"/state", 1)[1]))
            elif data[0] == 0x82:
                self.rig.connections += 1
                self.rig.link = self
        return len(data)

    def readinto(self, space):
        if self.outage == "refuses":
            raise OSError(errno.ECONNREFUSED)
        count = min(len(space), len(self.input)) if self.rig.elapsed_ms >= self.stalled_until_ms else 0
        space[:count], self.input = self.input[:count], self.input[count:]
        return count or None


class HomeRig(Rig):
    def power_up(self):
        self.states, self.configs = [], {}
        self.outage = None  # or "refuses", as after the broker's crash, or "silent", as after its computer's
        self.connections = self.stalled_until_ms = 0
        mqtt.Client.run_at = lambda client, ip: client._converse(
            Link(self), client._station.now_s + client.connect_wait_s
        )
        super().power_up()

    def crash(self, outage):
        self.outage = self.link.outage = outage

    def stall(self, stall_s, late_s):
        """The old connection's next try comes `late_s` after the network is back."""
        self.stalled_until_ms = self.elapsed_ms + 1_000 * stall_s
        self.link.stalled_until_ms = self.stalled_until_ms + 1_000 * late_s

    def publish(self, name, text):
        topic = f"safepulse-home/safepulse020000000001/{name}/set".encode()
        self.link.input += bytes([0x30, 2 + len(topic) + len(text), 0, len(topic)]) + topic + text.encode()

    def seconds_to(self, condition):
        for seconds in range(300):
            if condition():
                return seconds
            self.run(1, 100)
        raise AssertionError(self.states[-1])
