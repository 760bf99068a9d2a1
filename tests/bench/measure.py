"""What all measurements are made with."""

import http.client
import json
import os
import re
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from fleet import ADMIN_TOKEN, Fleet, job


@dataclass
class Bench:
    folder: Path
    with_peers: bool

    @contextmanager
    def fleet(self, *flags, slots=4):
        """With its defaults: SQLite, tokens and synced commits. The flags are the orchestrator's."""
        with tempfile.TemporaryDirectory(dir=self.folder) as folder, Fleet(Path(folder), *flags) as fleet:
            if slots:
                fleet.start_agent("agent", "--slots", str(slots))
            yield fleet


class Client:
    """One connection that is kept, so that a client's own costs are small."""

    def __init__(self, fleet):
        self.connection = http.client.HTTPConnection(fleet.address, timeout=600)

    def request(self, path, body=None):
        headers = {"Authorization": f"Bearer {ADMIN_TOKEN}", "Content-Type": "application/json"}
        self.connection.request("POST" if body else "GET", path, body and json.dumps(body).encode(), headers)

    def response(self):
        response = self.connection.getresponse()
        assert response.status < 300, response.read()
        return response

    def send(self, path, body=None):
        self.request(path, body)
        return self.response()

    def ask(self, route, body=None):
        return json.load(self.send(f"/api/v1/{route}", body))

    def begin_submit(self, *scripts, **keys):
        workflow = json.dumps({"jobs": {"a": job(*scripts, **keys)}})
        self.request("/api/v1/runs", {"workflow": workflow, "maxLogSizeBytes": 2**31})

    def submit(self, *scripts, **keys):
        self.begin_submit(*scripts, **keys)
        return json.load(self.response())

    def finish(self, run):
        run = self.ask(f"runs/{run['id']}?wait=500")
        assert run["status"] == "success", run
        return run

    def run(self, *scripts, **keys):
        return self.finish(self.submit(*scripts, **keys))


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def medians(rounds, *works):
    """They take turns, so that a change of the machine's speed meets all alike. The first round only warms up."""
    samples = [[seconds(work) for work in works] for _ in range(rounds + 1)]
    return [median(column) for column in zip(*samples[1:], strict=True)]


def execute(*command, env=None):
    """With as little of Python's own as can be."""
    quiet = [(os.POSIX_SPAWN_OPEN, stream, os.devnull, os.O_RDWR, 0) for stream in range(3)]
    process = os.posix_spawnp(command[0], command, env or {"PATH": os.environ["PATH"]}, file_actions=quiet)
    assert os.waitpid(process, 0)[1] == 0, command


def mebibytes(process, field="VmRSS"):
    return int(re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1024


def report(work, own, other=None, unit="ms", *, at_most=None, faster=None):
    """`other` is a name and its figure. The goal is for `own` over that, or with `faster` the other way round."""

    def show(figure):
        figure *= 1_000 if unit == "ms" else 1
        return f"{figure:,.{0 if figure >= 100 else 1 if figure >= 10 else 2}f} {unit}"

    cells = ["", "", "", ""]
    if other and faster:
        ratio = other[1] / own
        cells = [f"{other[0]}: {show(other[1])}", f"{ratio:.1f}× faster", f"{faster}× faster", ratio >= faster]
    elif other:
        ratio = own / other[1]
        cells = [f"{other[0]}: {show(other[1])}", f"{ratio:.2f}×", "", ""]
        if at_most:
            cells[2:] = f"at most {at_most}×", ratio <= at_most
    elif at_most:
        cells[2:] = f"at most {show(at_most)}", own <= at_most
    cells[3] = {True: "met", False: "**missed**"}.get(cells[3], "")
    print("| " + " | ".join([work, show(own), *cells]) + " |", flush=True)
