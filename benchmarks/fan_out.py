"""One broadcast to many connections of a Mosquitto on loopback: python benchmarks/fan_out.py [CONNECTIONS]"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from safepulse.live.connections import Connections, allow_open_files
from safepulse_broker.publisher import Publisher
from safepulse_device.frame import FRAME_BYTES

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.mosquitto import mosquitto
from support.tools import wait_for

BROADCASTS = 10

if __name__ == "__main__":
    count, latencies_ms = int([*sys.argv[1:], "5000"][0]), []
    allow_open_files(count)
    with (
        tempfile.TemporaryDirectory() as folder,
        mosquitto(Path(folder), "set_tcp_nodelay true") as url,
        Publisher(url, "bench") as operator,
        Connections(url, "bench", count) as homes,
    ):
        wait_for(lambda: homes.status()["connected"] == count)
        for _ in range(BROADCASTS):
            homes.arrivals_s, sent_s = [], time.monotonic()
            operator.publish(os.urandom(FRAME_BYTES))
            wait_for(lambda: len(homes.arrivals_s) == count)
            latencies_ms += [1000 * (arrival_s - sent_s) for arrival_s in homes.arrivals_s]
    median_ms, p99_ms = np.percentile(latencies_ms, [50, 99])
    print(f"{count:,} connections × {BROADCASTS} frames: median {median_ms:.0f} ms, p99 {p99_ms:.0f} ms")
