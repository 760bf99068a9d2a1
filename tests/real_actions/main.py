"""Prints one line for each action and ref: passed, failed, or not run and why."""

import argparse
import fcntl
import socket
import struct
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

from cases import CASES
from machine import Machine, NotRun
from trial import Trial


def raise_loopback() -> None:
    set_flags, up = 0x8914, 1
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, set_flags, struct.pack("16sH14x", b"lo", up))


def parse_arguments() -> argparse.Namespace:
    names = list(dict.fromkeys(case.name for case in CASES))
    parser = argparse.ArgumentParser(prog="tests/real_actions/run", description=__doc__)
    parser.add_argument("clones", type=Path, help="the folder with OWNER/REPO")
    parser.add_argument("names", nargs="*", metavar="case", help=f"only these, of {', '.join(names)}")
    parser.add_argument("--logs", action="store_true", help="print the logs of cases that pass, too")
    parser.add_argument("--own-network", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_intermixed_args()
    if not arguments.clones.is_dir():
        parser.error(f"{arguments.clones} is not a folder")
    if unknown := set(arguments.names) - set(names):
        parser.error(f"there is no case {', '.join(sorted(unknown))}; there are {', '.join(names)}")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    if arguments.own_network:
        raise_loopback()
    counts: Counter[str] = Counter()
    for case in CASES:
        if arguments.names and case.name not in arguments.names:
            continue
        logs: list[str] = []
        with tempfile.TemporaryDirectory(prefix="real-actions-") as folder:
            machine = Machine(Path(folder), arguments.clones.resolve(), arguments.own_network)
            try:
                for action in case.actions:
                    machine.find_action(action)
                with Trial(machine, case.name, case.actions, logs) as trial:
                    case.check(trial)
                outcome, detail = "passed", ", ".join(machine.used)
            except NotRun as reason:
                outcome, detail = "not run", str(reason)
            except (AssertionError, LookupError, OSError, TypeError, ValueError):
                outcome, detail = "failed", f"\n{traceback.format_exc()}"
        counts[outcome] += 1
        if outcome == "failed" or arguments.logs:
            print(*logs, sep="\n")
        print(f"{outcome:8}{' '.join(case.actions)}: {detail}", flush=True)
    print(f"{counts['passed']} passed, {counts['failed']} failed, {counts['not run']} not run")
    return 1 if counts["failed"] else 3 if counts["not run"] else 0


if __name__ == "__main__":
    sys.exit(main())
