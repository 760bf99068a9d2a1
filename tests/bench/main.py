"""Prints one row of docs/performance.md for each measurement."""

import fcntl
import os
import resource
import socket
import struct
import sys
import tempfile
from pathlib import Path

import actions
import growth
import jobs
import logs
import scale
from measure import Bench

PARTS = [
    jobs.idle_memory,
    jobs.one_job,
    jobs.first_job,
    jobs.local_run,
    jobs.further_step,
    actions.action_step,
    actions.local_actions,
    jobs.many_jobs,
    jobs.matrix,
    jobs.container_job,
    logs.large_log,
    logs.lone_line,
    logs.larger_log,
    logs.viewers,
    growth.more_jobs,
    growth.more_paths,
    growth.more_steps,
    scale.many_agents,
    scale.full_database,
]


def raise_loopback():
    set_flags, up = 0x8914, 1
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, set_flags, struct.pack("16sH14x", b"lo", up))


if __name__ == "__main__":
    names = [part.__name__ for part in PARTS]
    chosen = [name for name in sys.argv[1:] if name != "--no-peers"] or names
    if unknown := set(chosen) - set(names):
        sys.exit(f"there is no part {', '.join(unknown)}; there are {', '.join(names)}, and --no-peers")
    raise_loopback()
    # The same for Towline's jobs as for the floor and the peers.
    os.environ["PATH"] = f"/usr/local/bin:{os.defpath}"
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    print("| work | Towline | beside | ratio | goal | |\n| --- | --- | --- | --- | --- | --- |", flush=True)
    for part in PARTS:
        if part.__name__ in chosen:
            with tempfile.TemporaryDirectory() as folder:
                os.sync()
                part(Bench(Path(folder), with_peers="--no-peers" not in sys.argv))
