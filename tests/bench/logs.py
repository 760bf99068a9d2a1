"""How fast a log is stored and seen, and what it takes."""

import asyncio
import filecmp
import os
import secrets
import shutil
import subprocess
import time
from statistics import median

import peers
import sockets
from fleet import gate
from measure import Client, execute, mebibytes, report, seconds

LINES, BYTES = 1_000_000, 100_000_000


def numbered_lines(bench):
    path = bench.folder / "numbered"
    execute("sh", "-c", f"seq -f %099.0f {LINES} >{path}")
    return path


def compiler_output(bench, colours):
    """What a C compiler has to say of zstd, repeated up to the same size. No batch holds a copy twice."""
    warnings = "-Wall -Wextra -Wconversion -Wcast-qual -Wpadded -Wtraditional -Wtraditional-conversion"
    command = ["cc", "-fsyntax-only", f"-fdiagnostics-color={colours}", *warnings.split()]
    folder = os.environ["C_SOURCE"]
    sources = sorted(name for name in os.listdir(folder) if name.endswith(".c"))
    said = subprocess.run(command + sources, cwd=folder, capture_output=True, check=False).stderr
    assert len(said) > 1 << 20, len(said)
    path = bench.folder / f"compiler-{colours}"
    path.write_bytes((said * (BYTES // len(said) + 1))[:BYTES].rpartition(b"\n")[0] + b"\n")
    return path


def store(bench, path, secret_count):
    """Returns the seconds of Towline and of the floor."""
    with bench.fleet() as fleet:
        client, runs, names = Client(fleet), [], [f"SECRET_{number}" for number in range(secret_count)]
        for name in names:
            fleet.api(f"secrets/{name}", {"value": secrets.token_urlsafe(30)}, "PUT")
        env, copy = {name: f"${{{{ secrets.{name} }}}}" for name in names}, bench.folder / "copy"
        times = []
        for _ in range(3):
            os.sync()
            own = seconds(lambda: runs.append(client.run(f"cat {path}", env=env)))
            # This also lets the log move to the blob store, so that the floor does not pay for that.
            with copy.open("wb") as file:
                shutil.copyfileobj(client.send(f"/api/v1/jobs/{runs[-1]['jobs'][0]['id']}/log"), file)
            assert filecmp.cmp(path, copy, shallow=False)
            copy.unlink()
            os.sync()
            times.append((own, seconds(lambda: execute("sh", "-c", f"cat {path} | dd of={copy} bs=1M conv=fsync"))))
    return [median(column) for column in zip(*times, strict=True)]


def large_log(bench):
    work, numbered = "1,000,000 lines of 100 bytes, until stored", numbered_lines(bench)
    compiler = compiler_output(bench, "never")
    own, floor = store(bench, numbered, 0)
    report(work, own, ("a pipe to a file with fsync", floor), at_most=3)
    if bench.with_peers:
        with peers.buildbot(bench.folder, f"cat {numbered}") as buildbot:
            report(work, own, ("Buildbot", seconds(buildbot.run)), faster=70)
    for work, path, count in [
        ("the same with 20 secrets to mask", numbered, 20),
        ("100 MB of compiler output", compiler, 0),
        ("the same with 20 secrets to mask", compiler, 20),
        ("100 MB of it in colour, with an escape for every 13 bytes", compiler_output(bench, "always"), 0),
    ]:
        own, floor = store(bench, path, count)
        report(work, own, ("a pipe to a file with fsync", floor), at_most=3)


def lone_line(bench):
    with bench.fleet() as fleet:
        client, delays, page = Client(fleet), [], {"next": "", "done": False}
        run = client.submit("for n in $(seq 200); do echo $EPOCHREALTIME; sleep 0.13; done")
        while not page["done"]:
            cursor = f"&cursor={page['next']}" if page["next"] else ""
            page = client.ask(f"jobs/{run['jobs'][0]['id']}/log/records?wait=10{cursor}")
            now = time.time()
            delays += [now - float(line) for item in page["items"] for line in item.get("text", "").split()]
    assert len(delays) == 200
    report("a lone line, from its write to a viewer, at p99", sorted(delays)[197], at_most=0.125)


def larger_log(bench):
    path, peaks = numbered_lines(bench), []
    for times in [1, 10]:
        with bench.fleet() as fleet:
            Client(fleet).run("cat " + f"{path} " * times)
            # Until it has moved to the blob store.
            time.sleep(3)
            peaks.append({name: mebibytes(process, "VmHWM") for name, process in fleet.processes.items()})
    for name, peak in peaks[1].items():
        report(f"peak memory of the {name} for a log of 1 GB", peak, ("for 100 MB", peaks[0][name]), "MiB", at_most=1.2)


async def watched_by(fleet, path, count):
    """As the dashboard's tabs watch it. The first of them never reads."""

    async def watch(reader):
        while b'"done":true' not in (await sockets.receive(reader))[:200]:
            pass

    client, name = Client(fleet), secrets.token_hex(4)
    run = client.submit(f"{gate(name)}; cat {path} {path} {path}")
    links = [await sockets.connect(fleet, f"/live?job={run['jobs'][0]['id']}&resume=1") for _ in range(count)]
    for _, writer in links[:1]:
        writer.transport.pause_reading()
    watching = [asyncio.create_task(watch(reader)) for reader, _ in links[1:]]
    await asyncio.sleep(1)
    fleet.open_gate(name)
    duration = await asyncio.to_thread(seconds, lambda: client.finish(run))
    await asyncio.gather(*watching)
    for _, writer in links:
        writer.close()
    return duration


def viewers(bench):
    path = numbered_lines(bench)
    with bench.fleet() as fleet:
        rounds = [[asyncio.run(watched_by(fleet, path, count)) for count in [0, 100]] for _ in range(5)]
    alone, watched = (median(column) for column in zip(*rounds, strict=True))
    report("3,000,000 lines with 100 viewers, one of them stalled", watched, ("with none", alone), at_most=1.5)
