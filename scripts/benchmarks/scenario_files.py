"""The time and peak memory to read a large set of scenarios in each format, beside pandas.

Each reading runs in a fresh process. The files take up to 1 GB in the temporary folder, one format at a time.
"""

from __future__ import annotations

import multiprocessing
import resource
import sys
import tempfile
import time
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.arguments import add_parts, parser_of, positive
from benchmarks.markdown import number, table

STEPS, SERIES = 361, [f"series{j}" for j in range(1, 15)]
FORMATS = {"long": "One long CSV", "files": "14 CSV files", "parquet": "Parquet", "npy": ".npy"}
_DECIMALS = 6


def write(kind: str, folder: Path, n: int) -> int:
    """Write the set, and return its checksum."""
    import pyarrow as pa
    from pyarrow import csv, parquet

    paths = np.random.default_rng(0).normal(0, 0.03, (n, STEPS, len(SERIES)))
    paths = np.exp(paths.cumsum(1)).round(_DECIMALS)
    if kind == "npy":
        np.save(folder / kind, paths)
    elif kind == "files":
        for j, name in enumerate(SERIES):
            wide = pa.table({str(step): paths[:, step, j] for step in range(STEPS)})
            csv.write_csv(wide, folder / name, csv.WriteOptions(include_header=False))
    else:
        keys = {"Trial": np.arange(1, n + 1).repeat(STEPS), "Timestep": np.tile(np.arange(STEPS), n)}
        long = pa.table(keys | {name: paths[..., j].ravel() for j, name in enumerate(SERIES)})
        (csv.write_csv if kind == "long" else parquet.write_table)(long, folder / kind)
    return zlib.crc32(paths)


def own_reader() -> Callable[[str, Path], np.ndarray]:
    from rareis_torch.io.scenarios import read_scenarios

    def read(kind: str, folder: Path) -> np.ndarray:
        files = {name: folder / name for name in SERIES}
        return read_scenarios(files if kind == "files" else next(folder.iterdir())).values

    return read


def peer_reader() -> Callable[[str, Path], np.ndarray]:
    """Told the layout, and without checks, it makes the same array. NumPy stands in for .npy."""
    import pandas as pd

    def read(kind: str, folder: Path) -> np.ndarray:
        if kind == "npy":
            return np.load(folder / "npy.npy")
        if kind == "files":
            return np.stack([pd.read_csv(folder / name, header=None).to_numpy() for name in SERIES], -1)
        frame = (pd.read_csv if kind == "long" else pd.read_parquet)(folder / kind)
        return frame.sort_values(["Trial", "Timestep"])[SERIES].to_numpy()

    return lambda kind, folder: np.ascontiguousarray(read(kind, folder))


def measure(reader: Callable[[], Any], kind: str, folder: Path) -> tuple[float, float, int]:
    """The seconds, the peak of the whole process in GB, and the checksum of the values."""
    # A user's process holds torch too, whichever reader it uses.
    import torch  # noqa: F401

    read, started = reader(), time.perf_counter()
    values = read(kind, folder)
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return seconds, peak / 1e9, zlib.crc32(values)


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def row(kind: str, n: int) -> list[str]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        written = in_fresh_process(write, kind, folder, n)
        size = sum(path.stat().st_size for path in folder.iterdir())
        own, peer = (in_fresh_process(measure, reader, kind, folder) for reader in (own_reader, peer_reader))
    is_exact = "yes" if own[2] == written else "NO"
    return [FORMATS[kind], *map(number, (size / 1e6, *own[:2], *peer[:2])), is_exact]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = parser_of("scenario_files", __doc__)
    add_parts(parser, FORMATS)
    parser.add_argument("--scenarios", type=positive, default=10_000, help="default: 10,000")
    chosen = parser.parse_args(arguments)
    print(f"{chosen.scenarios:,} scenarios, {STEPS} steps, {len(SERIES)} series\n", flush=True)
    header = ["Format", "MB", "Seconds", "Peak GB", "pandas: seconds", "pandas: peak GB", "Read exactly"]
    print(table(header, [row(kind, chosen.scenarios) for kind in chosen.parts]))


if __name__ == "__main__":
    main()
