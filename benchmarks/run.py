"""Runs betahat beside its peers, checks that the answers agree, and prints Markdown tables.

The tools take turns over several rounds, so that each gets the same share of the machine's good
and bad moments. Exits 1 if an answer disagrees or a tool fails.
"""

import argparse
import json
import shutil
import subprocess
import sys
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, field
from importlib.metadata import distributions
from pathlib import Path

import numpy as np
from case import TENFOLD, cases_by_topic
from measure import numbers, one_round

PACKAGES = ("numpy", "scipy", "pandas", "statsmodels", "pyfixest", "polars-ols", "pingouin")
# A peer that has used up these seconds sits out the remaining rounds, once it has had a few.
SECONDS_OF_A_PEER, FEWEST_ROUNDS = 15, 3
SECONDS_OF_ONE_ROUND = 30  # a peer that needs more has only that round


@dataclass
class Result:
    answer: list
    extra_bytes: float = 0.0
    seconds: list = field(default_factory=list)


def leave_out(case, tool, package):
    if tool == "betahat":
        raise RuntimeError(f"betahat needs {package}")
    print(f"{tool} is left out of {case.name}, as {package} is not installed.", flush=True)


def run_tiny(case, tools, rounds):
    results = {}
    for tool in tools:
        try:
            with warnings.catch_warnings(action="ignore"):
                call = case.tools[tool](case.data(case.tiny))
                results[tool] = Result(numbers(one_round(call, 0, False)[2]))
        except ModuleNotFoundError as error:
            leave_out(case, tool, error.name)
    return results


def run_timed(case, tools, rounds):
    def reply(tool):
        if not (line := workers[tool].stdout.readline()):
            raise RuntimeError(f"{tool} failed")
        return line

    results, workers = {}, {}
    with ExitStack() as stack:
        for tool in tools:
            command = [sys.executable, Path(__file__).with_name("measure.py"), case.name, tool]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            workers[tool] = stack.enter_context(subprocess.Popen(command, **pipes))
            if (line := reply(tool).strip()) != "ready":
                leave_out(case, tool, line)
                del workers[tool]
        for number in range(rounds):
            for tool in workers:
                spent = results[tool].seconds if number else [0]
                slow = number >= FEWEST_ROUNDS and sum(spent) > SECONDS_OF_A_PEER
                slow |= spent[0] > SECONDS_OF_ONE_ROUND
                if slow and tool not in ("betahat", TENFOLD):
                    continue
                print(file=workers[tool].stdin, flush=True)
                seconds, extra, answer = json.loads(reply(tool))
                results.setdefault(tool, Result(answer, extra)).seconds.append(seconds)
    return results


def disagreements(case, results):
    ours = np.array(results["betahat"].answer)
    for tool, result in results.items():
        theirs = np.array(result.answer)
        if tool in ("betahat", TENFOLD) or not theirs.size:
            continue
        if theirs.shape != ours.shape or (np.isnan(theirs) != np.isnan(ours)).any():
            yield f"{tool} gives other quantities on {case.name}."
            continue
        gap = np.nanmax(np.abs(theirs - ours) / (np.abs(ours) + 1e-2 * np.nanmax(np.abs(ours))))
        if not gap <= case.tolerance:
            yield f"{tool} disagrees on {case.name}, by {gap:.1e}."


def short(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.{3 if value >= 1 else 2}g}"


def with_range(values, unit=""):
    spread = f" ({short(min(values))} to {short(max(values))})" if len(values) > 1 else ""
    return f"{short(np.median(values))}{unit}{spread}"


def table_row(case, results):
    ours, peers = results["betahat"], {t: r for t, r in results.items() if t != "betahat"}
    times = (
        f"{tool} {with_range([a / b for a, b in zip(peer.seconds, ours.seconds)], '×')}"
        for tool, peer in peers.items()
    )
    memory = (
        f"{tool} {short(peer.extra_bytes / 1e6)}"
        for tool, peer in peers.items()
        if peer.answer or tool == TENFOLD
    )
    large = max(result.extra_bytes for result in results.values()) > 2e7
    return [
        f"`{case.name}`: {case.about}".replace("|", "\\|"),
        with_range([1e3 * seconds for seconds in ours.seconds]),
        "; ".join(times),
        "; ".join([short(ours.extra_bytes / 1e6), *memory]) if large else "",
    ]


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="a case, or a file of cases/")
    parser.add_argument("--without", nargs="*", default=[], metavar="TOOL", help="peers to skip")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--tiny", action="store_true", help="run each case once, small and untimed")
    parser.add_argument("--nist", type=Path, help="a folder with NIST's StRD files, as Filip.dat")
    options, topics = parser.parse_args(), cases_by_topic()
    known = {*topics, *(case.name for cases in topics.values() for case in cases)}
    if unknown := set(options.names) - known:
        parser.error(f"no {', '.join(sorted(unknown))} among {', '.join(sorted(known))}")
    without = set(options.without)
    print(
        ", ".join(
            f"{name} {found.version}" for name in PACKAGES for found in distributions(name=name)
        )
    )
    run, faults = run_tiny if options.tiny else run_timed, []
    for topic, cases in topics.items():
        rows = []
        for case in cases:
            if options.names and not {topic, case.name} & set(options.names):
                continue
            print(case.name, file=sys.stderr)
            try:
                tools = [tool for tool in case.tools if tool not in without]
                results = run(case, tools, options.rounds)
            except Exception as error:
                faults.append(f"{case.name}: {type(error).__name__}: {error}")
                continue
            faults += disagreements(case, results)
            rows += [] if options.tiny else [table_row(case, results)]
        if rows:
            print_table(topic, ["case", "betahat, ms", "others, as multiples", "extra MB"], rows)
    if options.nist:
        import nist

        rows = nist.rows(options.nist, "R" not in without and bool(shutil.which("Rscript")))
        print_table("Correct digits on NIST's regressions", nist.HEADER, rows)
    print("\n" + ("\n".join(faults) or "All answers agree."))
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
