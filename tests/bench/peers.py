"""Buildbot and act, as they come."""

import json
import os
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.request import Request

from fleet import HTTP, eventually
from measure import execute

PROGRAMS = Path(os.environ["PEERS"])
WEB, WORKERS = 18_010, 18_011

MASTER = """from buildbot.plugins import schedulers, steps, util, worker
names = [f"b{{number}}" for number in range({builders})]
step = steps.ShellCommand(command=["bash", "-c", {script!r}])
BuildmasterConfig = {{
    "builders": [util.BuilderConfig(name=it, workernames=["w"], factory=util.BuildFactory([step])) for it in names],
    "schedulers": [schedulers.ForceScheduler(name=it, builderNames=[it]) for it in names],
    "workers": [worker.Worker("w", "w")],
    "protocols": {{"pb": {{"port": {workers}}}}},
    "www": {{"port": {web}}},
    "buildbotURL": "http://127.0.0.1:{web}/",
    "buildbotNetUsageData": None,
    # Each request is a job of its own.
    "collapseRequests": False,
}}
"""


class Buildbot:
    def __init__(self, processes, builders):
        self.processes, self.builders = processes, builders
        self.endings = HTTP.open(f"http://127.0.0.1:{WEB}/sse/listen/builds/*/finished")

    def run(self, count=1):
        """Until the master has stored the last result. A builder runs one build at a time."""
        order = json.dumps({"jsonrpc": "2.0", "id": 0, "method": "force", "params": {}}).encode()
        for number in range(count):
            url = f"http://127.0.0.1:{WEB}/api/v2/forceschedulers/b{number % self.builders}"
            HTTP.open(Request(url, order, {"Content-Type": "application/json"})).close()
        while count:
            if (line := self.endings.readline()).startswith(b"data: {"):
                assert json.loads(line.removeprefix(b"data:"))["message"]["results"] == 0, line
                count -= 1


@contextmanager
def buildbot(folder, script, builders=1):
    """A master on SQLite and one worker."""
    env, processes = {"PATH": os.environ["PATH"], "HOME": str(folder)}, {}
    (folder / "master").mkdir()
    (folder / "master/master.cfg").write_text(MASTER.format(script=script, builders=builders, web=WEB, workers=WORKERS))
    execute(PROGRAMS / "buildbot", "create-master", folder / "master", env=env)
    execute(PROGRAMS / "buildbot-worker", "create-worker", folder / "worker", f"127.0.0.1:{WORKERS}", "w", "w", env=env)
    with ExitStack() as stack:
        for role, program, ready in [("master", "buildbot", "is running"), ("worker", "buildbot-worker", "is ready")]:
            log = folder / role / "twistd.log"
            log.touch()
            command = [PROGRAMS / program, "start", "--nodaemon", folder / role]
            processes[role] = stack.enter_context(
                subprocess.Popen(command, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            )
            stack.callback(processes[role].kill)
            eventually(f"Buildbot's {role} is up", lambda log=log, ready=ready: ready in log.read_text())
        time.sleep(1)
        yield Buildbot(processes, builders)


def act(workflow, home):
    """On the host, as `towline run` is here."""
    env = {
        "PATH": os.environ["PATH"],
        "HOME": str(home),
        "ACT_DISABLE_VERSION_CHECK": "1",
        "DOCKER_HOST": f"unix://{home}/none",
    }
    flags = "--platform linux=-self-hosted --no-cache-server --container-daemon-socket - --action-offline-mode"
    addresses = "--cache-server-addr 127.0.0.1 --artifact-server-addr 127.0.0.1"
    execute(PROGRAMS / "act", "push", "--workflows", workflow, *flags.split(), *addresses.split(), env=env)
