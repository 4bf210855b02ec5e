"""The time and memory of `cacd plan` on a large sparse demand, from the file to the JSON."""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np


def write_demand(path: Path, peers: int, pairs: int) -> None:
    """Distinct pairs with Zipf-distributed ends and heavy-tailed weights. Every peer sends."""
    rng = np.random.default_rng(0)
    popularity = 1 / np.arange(1, peers + 1)
    src, dst = (
        rng.choice(peers, 3 * pairs, p=rng.permutation(popularity) / popularity.sum())
        for _ in range(2)
    )
    src[:peers], dst[:peers] = np.arange(peers), (np.arange(peers) + 1) % peers
    _, firsts = np.unique((src * peers + dst)[src != dst], return_index=True)
    chosen = np.flatnonzero(src != dst)[np.sort(firsts)[:pairs]]
    rows = np.column_stack([src[chosen], dst[chosen], 1 + 10 * rng.pareto(1.2, len(chosen))])
    np.savetxt(path, rows, fmt="p%d,p%d,%.1f", header="src,dst,weight", comments="")
    print(f"{peers:,} peers, {len(chosen):,} pairs")


def measure(demand: Path, profile: str) -> float:
    command = [str(Path(sys.executable).with_name("cacd")), "plan", "--demand", str(demand)]
    began, before = time.monotonic(), resource.getrusage(resource.RUSAGE_CHILDREN)
    output = subprocess.check_output([*command, "--profile", profile, "--json"])
    seconds = time.monotonic() - began
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    links = json.loads(output)["links"]
    degree = max(Counter(name for link in links for name in link).values())
    cost = f"{seconds:5.1f} s ({cpu:5.1f} s of CPU) {after.ru_maxrss / 1024:5.0f} MiB"
    print(f"{profile:9}{cost} {len(links):9,} links, degree {degree}")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=int, default=100_000)
    parser.add_argument("--pairs", type=int, default=1_000_000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        demand = Path(folder, "demand.csv")
        write_demand(demand, arguments.peers, arguments.pairs)
        # The smaller first, because the kernel reports the peak of all children so far.
        paper, adaptive = measure(demand, "paper"), measure(demand, "adaptive")
    print(f"adaptive takes {adaptive / paper:.1f} times as long")


if __name__ == "__main__":
    main()
