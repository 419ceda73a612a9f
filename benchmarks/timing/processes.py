"""Time a command and measure its peak memory. Needs Linux or macOS."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]


def measure(command: list[str], cap: float) -> dict[str, Any]:
    """`wall` seconds, `megabytes`, and `output`, or else a `failure`."""
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=ROOT, stdout=output, stderr=errors)
        timer = threading.Timer(cap, process.kill)
        timer.start()
        _, status, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - start
        timer.cancel()
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            last = (errors.read().decode().strip().splitlines() or ["killed"])[-1]
            return {"failure": f"over {cap:.0f} s" if wall >= cap else f"failed: {last[:48]}"}
        megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return {"wall": wall, "megabytes": megabytes, "output": output.read()}


def job(cap: float, *words: object) -> dict[str, Any]:
    found = measure([sys.executable, "-m", "benchmarks.timing.jobs", *map(str, words)], cap)
    return found if "failure" in found else found | json.loads(found["output"])
