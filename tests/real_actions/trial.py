"""One case's fleet, repository and mock, and the runs that a push to that repository starts."""

import re
import shutil
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fleet import Fleet, Project
from machine import Machine
from mocks import Mock, Request

TOKEN = "the-token-of-the-job"
# Longer than the `timeout-minutes` of the workflows.
DEADLINE = 360


@dataclass
class Run:
    job: dict[str, Any]
    log: str
    # What the mock was asked meanwhile.
    requests: list[Request]

    @property
    def outputs(self) -> dict[str, str]:
        return self.job["outputs"]

    @property
    def annotations(self) -> list[dict[str, Any]]:
        return [annotation for step in self.job["steps"] for annotation in step["annotations"]]

    def asked_for(self, path: str) -> list[Request]:
        return [request for request in self.requests if request.path == path]


class Trial(ExitStack):
    def __init__(self, machine: Machine, name: str, actions: list[str], logs: list[str]) -> None:
        super().__init__()
        self.machine, self.logs = machine, logs
        self.workflow = (Path(__file__).parent / f"workflows/{name}.yml").read_text()
        for action in actions:
            self.workflow = self.workflow.replace(f"{action.split('@')[0]}@REF", action)
        self.node = machine.node()
        self.mock = Mock()
        self.callback(self.mock.close)
        # Jobs have the fleet's folder as HOME.
        self.home = machine.folder / "fleet"
        self.home.mkdir()

    def start(self, files: dict[str, str], **variables: object) -> None:
        """Adds a repository with these files and the workflow, which reads the variables as `vars`."""
        self.fleet = self.enter_context(Fleet(self.home, "--actions-url", str(self.machine.clones)))
        flags = ["--tool-cache", str(self.machine.tool_cache), "--node-url", f"{self.mock.url}/node"]
        self.fleet.start_agent("agent", "--label", "ubuntu-*", *flags)
        self.project = Project(self.fleet, "app", ci=self.workflow)
        for name, text in files.items():
            (self.project.folder / name).parent.mkdir(exist_ok=True)
            (self.project.folder / name).write_text(text)
        self.project.commit("Add the project")
        self.fleet.api(
            "repos/app", {"forge": "github", "apiUrl": f"{self.mock.url}/api", "project": "acme/app"}, "PATCH"
        )
        self.fleet.api("secrets/GITHUB_TOKEN", {"value": TOKEN}, "PUT")
        for name, value in (variables | {"mock": self.mock.url}).items():
            self.fleet.api(f"variables/{name}", {"value": str(value)}, "PUT")

    def push(self) -> Run:
        """The job must pass. It finds nothing in HOME that an earlier one has left."""
        for folder in [*self.home.glob(".*"), self.home / "go"]:
            remove(folder)
        self.mock.requests.clear()
        [run] = self.project.push("Change nothing")
        end = time.monotonic() + DEADLINE
        while not run["finishedAt"] and time.monotonic() < end:
            run = self.fleet.api(f"runs/{run['id']}?wait=10")
        assert run["jobs"], run
        [job] = run["jobs"]
        log = re.sub(r"\x1b\[[\d;]*m", "", self.fleet.log(run))
        self.logs.append(f"--- run {len(self.logs) + 1}\n{log}")
        assert run["status"] == "success", f"{run['status']}: {job['error'] or job['waitingReason']}"
        assert TOKEN not in log
        return Run(job, log, list(self.mock.requests))


def remove(folder: Path) -> None:
    if folder.is_dir():
        # Go's module cache is read-only.
        for inner in folder.rglob("*"):
            if inner.is_dir() and not inner.is_symlink():
                inner.chmod(0o700)
        shutil.rmtree(folder)
