"""Runs betahat beside its peers, checks that the answers agree, and prints Markdown tables.

Exits 1 if an answer disagrees or a tool fails. A missed target is reported, not an error.
"""

import argparse
import json
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
from workloads import FITTERS, WORKLOADS

HERE = Path(__file__).parent
SPEED_TARGETS = [
    ("tall", "statsmodels", 30),
    ("small", "statsmodels", 10),
    ("anova", "statsmodels", 200),
    ("factor", "pyfixest", 3),
    ("influence", "statsmodels", 1000),
    ("subsets", "R", 0.1),
]


def child(script, *arguments):
    command = [sys.executable, HERE / script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        print(f"{arguments} failed ({done.returncode}): {done.stderr[-400:]}", file=sys.stderr)
        return None
    return json.loads(done.stdout.splitlines()[-1])


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |")


def short(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def measure_all(names, peers):
    """Results by workload and tool, and what went wrong."""
    results, faults = {}, []
    for name in names:
        work = WORKLOADS[name]
        floor = ["X'X"] if work.task == "fit" and not work.levels else []
        results[name] = {}
        for tool in ["betahat", *(peer for peer in work.peers if peer in peers), *floor]:
            print(f"{name}: {tool}", file=sys.stderr)
            if (found := child("measure.py", name, tool)) is None:
                faults.append(f"{tool} failed on {name}.")
                if tool == "betahat":
                    del results[name]
                    break
                continue
            results[name][tool], ours = (
                found,
                np.array(results[name].get("betahat", found)["answer"]),
            )
            if tool != "X'X":
                gap = np.abs(found["answer"] - ours) / (np.abs(ours) + 1e-2 * np.abs(ours).max())
                if not gap.max() <= work.tolerance:
                    faults.append(f"{tool} disagrees on {name}, by {gap.max():.1e}.")
    return results, faults


def print_ratios(results):
    def rows(key, unit, least, tools):
        for name, found in results.items():
            ours = max(found["betahat"][key], least)
            ratios = (f"{short(found[t][key] / ours)}×" if t in found else "-" for t in tools)
            if key == "seconds" or WORKLOADS[name].rows >= 20_000:
                yield [name, short(found["betahat"][key] / unit), *ratios]

    tools = [*FITTERS, "X'X"]
    print_table(
        "Time, as a multiple of betahat's",
        ["workload", "betahat, ms", *tools],
        rows("seconds", 1e-3, 0, tools),
    )
    header = ["workload", "betahat, MB", *FITTERS]
    print_table(
        "Extra memory at the peak, as a multiple of betahat's (or of 1 MB)",
        header,
        rows("bytes", 1e6, 1e6, FITTERS),
    )


def targets(results):
    """Each with what was measured, and whether that meets it."""
    for name, peer, least in SPEED_TARGETS:
        if peer in results.get(name, {}):
            times = results[name][peer]["seconds"] / results[name]["betahat"]["seconds"]
            yield (
                f"{name}: at least {least:,}× the speed of {peer}",
                f"{short(times)}×",
                times >= least,
            )
    if "tall" in results:
        share = results["tall"]["betahat"]["bytes"] / results["tall"]["betahat"]["data"]
        yield "tall: extra memory under 25% of the data", f"{share:.1%}", share < 0.25
    if {"influence", "influence-1e6"} <= set(results):
        less, more = (results[n]["betahat"]["seconds"] for n in ("influence", "influence-1e6"))
        power = np.log(more / less) / np.log(200)
        yield (
            "influence: time grows as n^k with k < 1.15, up to 1e6",
            f"k = {power:.2f}",
            power < 1.15,
        )
    slower = [
        f"{name} ({peer})"
        for name, found in results.items()
        for peer in FITTERS
        if WORKLOADS[name].task in ("fit", "cold", "anova")
        and peer in found
        and found[peer]["seconds"] < found["betahat"]["seconds"]
    ]
    if results:
        yield (
            "fastest on every fitting case",
            f"slower on {', '.join(slower)}" if slower else "all",
            not slower,
        )


def streaming_targets():
    less, more, parquet = (
        child("streaming.py", *job)
        for job in (("stream", 10**7), ("stream", 10**8), ("parquet", 10**7))
    )
    if None in (less, more, parquet):
        raise SystemExit("A streaming workload failed.")
    yield (
        "stream: 1e8 × 10 in under 500 MB",
        f"{short(more['bytes'] / 1e6)} MB",
        more["bytes"] < 5e8,
    )
    times = more["seconds"] / less["seconds"]
    yield (
        "stream: 1e8 rows within 12× the time of 1e7",
        f"{short(times)}× ({short(more['seconds'])} s)",
        times <= 12,
    )
    for how, key in (("into a table", "whole"), ("batch by batch", "batches")):
        times = parquet["seconds"] / parquet[key]
        measured = f"{short(times)}× ({short(1e3 * parquet['seconds'])} ms)"
        yield (
            f"parquet: 1e7 × 10 within 1.5× the time of reading the columns {how}",
            measured,
            times <= 1.5,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    known = [*WORKLOADS, "streaming"]
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(known)}")
    parser.add_argument("--peers", nargs="*", choices=FITTERS, default=FITTERS)
    parser.add_argument(
        "--nist", type=Path, help="a folder with NIST's StRD files, such as Filip.dat"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"no such workload: {', '.join(sorted(unknown))}")
    names = options.names or known
    peers = [peer for peer in options.peers if peer != "R" or shutil.which("Rscript")]
    packages = ("numpy", "scipy", "pandas", *(peer for peer in peers if peer != "R"))
    print(", ".join(f"{package} {version(package)}" for package in packages))
    results, faults = measure_all([name for name in names if name in WORKLOADS], peers)
    if results:
        print_ratios(results)
    found = [*targets(results), *(streaming_targets() if "streaming" in names else ())]
    print_table(
        "Targets",
        ["target", "measured", "met"],
        ([t, m, "yes" if ok else "NO"] for t, m, ok in found),
    )
    if options.nist:
        import nist

        header = ["data set", "betahat", "statsmodels", "R"]
        print_table(
            "Correct digits on NIST's regressions", header, nist.rows(options.nist, "R" in peers)
        )
    print("\n" + ("\n".join(faults) or "All answers agree."))
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
