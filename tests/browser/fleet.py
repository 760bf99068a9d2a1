"""A real orchestrator with its agents and a repository, all on loopback and in one folder."""

import hmac
import itertools
import json
import os
import shutil
import subprocess
import time
import urllib.request
from pathlib import Path

BINARY = os.environ.get("TOWLINE_TEST_BINARY", Path(__file__).parents[2] / "target/debug/towline")
ADMIN_TOKEN = "the-admin-token-of-the-tests"
WEBHOOK_SECRET = "the secret of the webhook"
# Only a test that fails waits this long.
DEADLINE = 90

PORTS = itertools.count(10_000)
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def own_address():
    """One that nothing else uses, so that a server can come back on it."""
    _, high, middle, low = os.getpid().to_bytes(4, "big")
    return f"127.{64 + high}.{middle}.{low}:{next(PORTS)}"


def eventually(what, ask):
    end = time.monotonic() + DEADLINE
    while not (answer := ask()):
        assert time.monotonic() < end, f"gave up waiting until {what}"
        time.sleep(0.02)
    return answer


def launch_chromium(playwright):
    # Playwright hides scroll bars unless told otherwise, and they take room.
    return playwright.chromium.launch(
        executable_path=shutil.which("chromium"), ignore_default_args=["--hide-scrollbars"], args=["--no-proxy-server"]
    )


def job(*scripts, **keys):
    steps = [script if isinstance(script, dict) else {"run": script} for script in scripts]
    return {"runs-on": "linux", "steps": steps, **keys}


def gate(name):
    """A command that waits for `Fleet.open_gate`."""
    return f'until [ -e "$OUT/{name}" ]; do sleep 0.02; done'


class Fleet:
    def __init__(self, folder, *flags):
        self.folder, self.flags, self.address = folder, flags, own_address()
        self.url = f"http://{self.address}"
        self.processes = {}
        (folder / "out").mkdir()

    def __enter__(self):
        self.start_orchestrator()
        return self

    def __exit__(self, *_):
        for name in list(self.processes):
            self.kill(name)

    def start(self, name, ready, *arguments):
        variables = {"TOWLINE_URL": self.url, "TOWLINE_TOKEN": ADMIN_TOKEN, "TOWLINE_ADMIN_TOKEN": ADMIN_TOKEN}
        variables |= {"PATH": os.environ["PATH"], "HOME": self.folder, "OUT": self.folder / "out"}
        log = self.folder / f"{name}.log"
        with log.open("w") as output:
            command = [BINARY, *arguments, "--data", self.folder / name]
            self.processes[name] = subprocess.Popen(command, env=variables, stdout=output, stderr=output)
        eventually(f"{name} is up", lambda: ready in log.read_text() or self.processes[name].poll() is not None)
        assert ready in log.read_text()

    def start_orchestrator(self):
        self.start("orchestrator", "listening on", "orchestrator", "--listen", self.address, *self.flags)

    def start_agent(self, name="first", *flags):
        self.start(name, "connected to", "agent", "--name", name, "--pass-env", "OUT", *flags)

    def kill(self, name):
        process = self.processes.pop(name)
        process.kill()
        process.wait()

    def use_stand_in(self):
        """Tasks then run tests/tasks/stand_in.sh, whose prompt is a script."""
        stand_in = str(Path(__file__).parents[1] / "tasks/stand_in.sh")
        for name in ["code", "review"]:
            folder = self.folder / "orchestrator/profiles" / name
            folder.mkdir(parents=True)
            (folder / "profile.yml").write_text(json.dumps({"extends": name, "command": ["sh", stand_in]}))

    def open_gate(self, name):
        (self.folder / "out" / name).touch()

    def text(self, path, method="GET", body=None, headers=None):
        headers = {"Authorization": f"Bearer {ADMIN_TOKEN}", "Content-Type": "application/json"} | (headers or {})
        with HTTP.open(urllib.request.Request(self.url + path, body, headers, method=method), timeout=DEADLINE) as it:
            return it.read().decode()

    def api(self, route, body=None, method=None):
        data = None if body is None else json.dumps(body).encode()
        return json.loads(self.text(f"/api/v1/{route}", method or ("POST" if data else "GET"), data) or "null")

    def token(self, role):
        return self.api("tokens", {"name": role, "role": role})

    def link(self, page="/"):
        return self.api("sign-in-links", {"next": page})["url"]

    def submit(self, name="Tests", **jobs):
        return self.api("runs", {"workflow": json.dumps({"name": name, "jobs": jobs})})

    def finish(self, run):
        run = self.api(f"runs/{run['id']}?wait={DEADLINE - 5}")
        assert run["finishedAt"], run
        return run

    def log(self, run):
        return self.text(f"/api/v1/jobs/{run['jobs'][0]['id']}/log")


class Project:
    """A repository that the fleet reads from its folder, and whose webhooks are GitHub's."""

    def __init__(self, fleet, name, **workflows):
        self.fleet, self.name, self.folder = fleet, name, fleet.folder / "git" / name
        (self.folder / ".github/workflows").mkdir(parents=True)
        for file, text in workflows.items():
            (self.folder / f".github/workflows/{file}.yml").write_text(text)
        self.git("init", "--initial-branch", "main")
        self.commit("Add the workflows")
        fleet.api("repos", {"name": name, "url": str(self.folder), "webhookSecret": WEBHOOK_SECRET})

    def git(self, *arguments):
        command = ["git", "-C", self.folder, "-c", "user.name=ci", "-c", "user.email=ci@example.com", *arguments]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()

    def commit(self, message):
        self.git("add", "--all")
        self.git("commit", "--allow-empty", "--message", message)
        return self.git("rev-parse", "HEAD")

    def change(self, message, ref):
        self.git("checkout", "--detach", "main")
        before, after = self.git("rev-parse", "HEAD"), self.commit(message)
        self.git("update-ref", ref, after)
        self.git("checkout", "main")
        return before, after

    def push(self, message, branch="main", actor="dev"):
        before, after = self.change(message, f"refs/heads/{branch}")
        payload = {"ref": f"refs/heads/{branch}", "before": before, "after": after, "sender": {"login": actor}}
        return self.deliver("push", payload | {"head_commit": {"id": after, "message": message}})

    def pull_request_from_fork(self, title, number):
        base, head = self.change(title, f"refs/pull/{number}/head")
        pull = {
            "number": number,
            "title": title,
            "head": {"ref": "patch", "sha": head, "repo": {"id": 2, "full_name": "fork/app"}},
            "base": {"ref": "main", "sha": base, "repo": {"id": 1, "full_name": self.name}},
        }
        payload = {"action": "opened", "number": number, "pull_request": pull, "sender": {"login": "contributor"}}
        return self.deliver("pull_request", payload)

    def deliver(self, event, payload):
        """Returns the runs that it starts."""
        body = json.dumps(payload).encode()
        signature = hmac.new(WEBHOOK_SECRET.encode(), body, "sha256").hexdigest()
        headers = {
            "X-GitHub-Event": event,
            "X-GitHub-Delivery": signature,
            "X-Hub-Signature-256": f"sha256={signature}",
        }
        route = f"deliveries/{json.loads(self.fleet.text(f'/webhooks/{self.name}', 'POST', body, headers))['id']}"
        eventually("the delivery is worked off", lambda: self.fleet.api(route)["status"] != "pending")
        return [self.fleet.api(f"runs/{run}") for run in self.fleet.api(route)["runs"]]
