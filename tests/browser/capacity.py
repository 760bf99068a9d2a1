"""Prints what one orchestrator holds. docs/scaling.md has the command."""

import base64
import json
import os
import resource
import socket
import tempfile
import time
from pathlib import Path

from fleet import ADMIN_TOKEN, Fleet, job

RUNS, LEGS = 10, 200
LOGS, LINES = 4, 1_000_000
AGENTS = 5_000
# Three heartbeats.
IDLE_SECONDS, HEARTBEAT_SECONDS = 30, 10


def usage(fleet):
    """The orchestrator's seconds of processor time, and the bytes of memory that it has."""
    fields = Path(f"/proc/{fleet.processes['orchestrator'].pid}/stat").read_text().split()
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK"), int(fields[23]) * resource.getpagesize()


def work_off(fleet, runs, legs, script):
    """Returns the seconds that it took, and those of the orchestrator's processor time."""
    for number in range(4):
        fleet.start_agent(f"agent-{number}")
    start, (used, _) = time.monotonic(), usage(fleet)
    for run in [fleet.submit(a=job(script, strategy={"matrix": {"n": list(range(legs))}})) for _ in range(runs)]:
        assert fleet.finish(run)["status"] == "success"
    return time.monotonic() - start, usage(fleet)[0] - used


def jobs(fleet):
    seconds, used = work_off(fleet, RUNS, LEGS, "true")
    count = RUNS * LEGS
    return f"{count} jobs: {count / seconds:.0f} a second, {used / count * 1e3:.1f} ms of processor time each"


def logs(fleet):
    seconds, used = work_off(fleet, 1, LOGS, f"seq -f 'line %094.0f' {LINES}")
    megabytes = LOGS * LINES * 100 / 1e6
    return f"{megabytes:.0f} MB of logs: {megabytes / seconds:.0f} a second, {used / megabytes * 1e3:.1f} ms each"


def send(link, message):
    """One short text frame, with a mask that changes nothing."""
    text = json.dumps(message).encode()
    link.sendall(bytes([0x81, 0x80 | len(text)]) + bytes(4) + text)


def read_until(link, mark):
    seen = b""
    while mark not in seen:
        more = link.recv(4096)
        assert more, seen
        seen += more


def connect(fleet, number):
    host, port = fleet.address.split(":")
    link = socket.create_connection((host, int(port)), timeout=30)
    link.sendall(
        f"GET /api/v1/agents/connect HTTP/1.1\r\nHost: {host}\r\nAuthorization: Bearer {ADMIN_TOKEN}\r\n"
        "Connection: upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n"
        f"Sec-WebSocket-Key: {base64.b64encode(os.urandom(16)).decode()}\r\n\r\n".encode()
    )
    read_until(link, b"\r\n\r\n")
    send(link, {"type": "agent.register", "protocolVersion": 1, "name": f"a{number}", "labels": ["x"], "slots": 1})
    read_until(link, b"register.ack")
    return link


def agents(fleet):
    def beat():
        for link in links:
            send(link, {"type": "heartbeat"})
        return time.monotonic()

    links, (_, memory), last = [], usage(fleet), time.monotonic()
    for number in range(AGENTS):
        links.append(connect(fleet, number))
        last = beat() if time.monotonic() - last > HEARTBEAT_SECONDS else last
    used, _ = usage(fleet)
    for _ in range(IDLE_SECONDS // HEARTBEAT_SECONDS):
        beat()
        time.sleep(HEARTBEAT_SECONDS)
    load, each = (usage(fleet)[0] - used) / IDLE_SECONDS, (usage(fleet)[1] - memory) / AGENTS
    assert f'towline_agents{{status="online"}} {AGENTS}' in fleet.text("/metrics")
    return f"{AGENTS} idle agents: {each / 1024:.0f} KiB each, above {memory / 2**20:.0f} MiB; {load:.1%} of a core"


if __name__ == "__main__":
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    for measure in [jobs, logs, agents]:
        with tempfile.TemporaryDirectory() as folder, Fleet(Path(folder)) as own:
            print(measure(own), flush=True)
