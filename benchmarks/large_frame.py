"""Time and peak memory of `convalloc solve` on a large synthetic frame (Linux and macOS).

python benchmarks/large_frame.py [--rows 20000000] [--format parquet|csv] [--engine auto ...]
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

BLOCK_ROWS = 1_000_000
REGIONS, INDUSTRIES, SIZE_CLASSES = 20, 50, 5
PROBLEM = """
[frame]
file = "{file}"
strata = ["region", "industry", "size_class"]
variables = ["turnover", "employees", "exports"]
engine = "{engine}"

[minimize]
measure = "sample_size"

[[constraint]]
measure = "cv"
by = "region"
max = "2%"

[[constraint]]
measure = "cv"
by = "industry"
max = "3%"

# The legal form cuts across the strata.
[[constraint]]
measure = "cv"
by = "legal_form"
max = "1.5%"
"""


def write_frame(path: Path, rows: int) -> None:
    import numpy as np
    import pyarrow as pa
    from pyarrow import csv, parquet

    random = np.random.default_rng(1)

    def labels(prefix: str, kinds: int, count: int) -> pa.Array:
        names = pa.array([f"{prefix}{number:02}" for number in range(kinds)])
        return names.take(random.integers(kinds, size=count))

    def block(start: int, count: int) -> pa.Table:
        size_class = np.minimum(random.geometric(0.55, count), SIZE_CLASSES)
        return pa.table(
            {
                "unit": np.arange(start, start + count),
                "region": labels("region ", REGIONS, count),
                "industry": labels("industry ", INDUSTRIES, count),
                "size_class": size_class,
                "legal_form": labels("form ", 4, count),
                "turnover": random.lognormal(size_class, 0.8).round(2),
                "employees": random.poisson(3.0**size_class),
                "exports": random.random(count) < 0.15 * size_class,
            }
        ).cast(schema)

    kinds = {"unit": "int64", "region": "string", "industry": "string", "size_class": "int64"}
    kinds |= {"legal_form": "string", "turnover": "double", "employees": "int64", "exports": "int8"}
    schema = pa.schema(kinds.items())
    writer = parquet.ParquetWriter if path.suffix == ".parquet" else csv.CSVWriter
    with writer(str(path), schema) as file:
        for start in range(0, rows, BLOCK_ROWS):
            file.write_table(block(start, min(BLOCK_ROWS, rows - start)))


def solve(problem: Path) -> tuple[float, float, dict[str, float]]:
    """Seconds, peak megabytes and the answer."""
    answer = problem.with_suffix(".json")
    command = [sys.executable, "-m", "convalloc", "solve", str(problem), "--json"]
    started = time.perf_counter()
    with answer.open("wb") as output:
        process = subprocess.Popen(command, stdout=output)
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - started
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"convalloc solve ended with status {process.returncode}.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return seconds, peak / 1e6, json.loads(answer.read_text("utf-8"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--format", choices=["parquet", "csv"], default="parquet")
    parser.add_argument(
        "--engine", nargs="+", default=["auto"], choices=["auto", "memory", "duckdb"]
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        frame = Path(folder, f"frame.{options.format}")
        # A child's peak memory starts from its parent's, so this process must stay small.
        writer = multiprocessing.Process(target=write_frame, args=(frame, options.rows))
        writer.start()
        writer.join()
        if writer.exitcode:
            sys.exit("The frame could not be written.")
        print(f"{options.rows:,} rows, {frame.stat().st_size / 1e6:,.0f} MB of {options.format}")
        for engine in options.engine:
            problem = Path(folder, f"{engine}.toml")
            problem.write_text(PROBLEM.format(file=frame.name, engine=engine))
            seconds, megabytes, answer = solve(problem)
            print(
                f"{engine:7}{seconds:7.1f} s {megabytes:7,.0f} MB  {answer['status']},"
                f" sample size {answer['sample_size']:,.6f}"
            )


if __name__ == "__main__":
    main()
