"""A short run of benchmarks/firmware_memory.py: the whole firmware, network included, in a fixed heap."""

import runpy
import sys

import pytest

from support.tools import ROOT, find_tool


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmark needs Linux's loopback")
@pytest.mark.release
def test_frames_and_reconnections_leave_the_heap_as_it_was():
    find_tool("micropython")
    benchmark = runpy.run_path(str(ROOT / "benchmarks" / "firmware_memory.py"))
    result = benchmark["measure"](days=0.4, heap_kb=benchmark["HEAP_KB"])
    heap_bytes, status = result["heap_bytes"], result["status"]
    assert status["frames"]["accepted"] >= 40 and min(result["connections"]) >= 18
    assert "last_exception" not in status["network"]
    assert min(heap_bytes[-10:]) - min(heap_bytes[:10]) <= benchmark["GROWTH_ALLOWED_BYTES"]
