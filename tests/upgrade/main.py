"""Has a released binary and a new one work together. It takes their paths, and prints a line for each check."""

import json
import os
import re
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, Self

from fleet import ADMIN_TOKEN, DEADLINE, Fleet, Project, eventually, job, own_address

Json = dict[str, Any]

OLD, NEW = map(Path, sys.argv[1:])

COMPOSITE = {
    "name": "Greet",
    "inputs": {"who": {"default": "nobody"}},
    "runs": {
        "using": "composite",
        "steps": [
            {"run": "echo hello, ${{ inputs.who }}", "shell": "bash"},
            {"run": "echo goodbye", "shell": "bash"},
        ],
    },
}
STAGES = ["pre", "main", "post"]


class MixedFleet(Fleet):
    """Each process is of the binary that is named for it. It has the repository `app`, with a composite action."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.variables = {
            "PATH": os.environ["PATH"],
            "HOME": str(folder),
            "OUT": str(folder / "out"),
            "TOWLINE_URL": self.url,
            "TOWLINE_TOKEN": ADMIN_TOKEN,
            "TOWLINE_ADMIN_TOKEN": ADMIN_TOKEN,
            # So that nothing leaves the machine. A release that lacks these flags ignores their variables.
            "TOWLINE_ACTIONS_URL": str(folder / "git"),
            "TOWLINE_NODE_URL": f"http://{own_address()}",
        }

    def __enter__(self) -> Self:
        return self

    def launch(self, binary: Path, name: str, ready: str, *arguments: str) -> None:
        log = self.folder / f"{name}.log"
        with log.open("w") as output:
            command = [binary, *arguments, "--data", self.folder / name]
            self.processes[name] = subprocess.Popen(command, env=self.variables, stdout=output, stderr=output)
        eventually(f"{name} is up", lambda: ready in log.read_text() or self.processes[name].poll() is not None)
        assert ready in log.read_text(), f"{name} did not start"

    def orchestrator(self, binary: Path) -> None:
        self.launch(binary, "orchestrator", "listening on", "orchestrator", "--listen", self.address)

    def agent(self, binary: Path, name: str, transport: str = "websocket") -> None:
        """Its name is also a label."""
        flags = ["--name", name, "--label", name, "--transport", transport, "--pass-env", "OUT"]
        self.launch(binary, name, "connected to", "agent", *flags)

    def stop(self, name: str) -> None:
        """An agent drains first."""
        self.processes[name].terminate()
        self.processes[name].wait(DEADLINE)
        del self.processes[name]

    def add_app(self) -> None:
        app = Project(self, "app")
        (app.folder / "some-action").mkdir()
        (app.folder / "some-action/action.yml").write_text(json.dumps(COMPOSITE))
        (app.folder / "version").write_text("7\n")
        app.commit("Add an action")

    def add_javascript_action(self) -> None:
        """`acme/stages@v1`, whose stages print their names."""
        folder = self.folder / "git/acme/stages"
        folder.mkdir(parents=True)
        runs = {"using": "node20"} | {stage: f"{stage}.js" for stage in STAGES}
        (folder / "action.yml").write_text(json.dumps({"name": "Stages", "runs": runs}))
        for stage in STAGES:
            (folder / f"{stage}.js").write_text(f"console.log('this is {stage}');\n")
        git = ["git", "-C", str(folder), "-c", "user.name=ci", "-c", "user.email=ci@example.com"]
        for words in ["init", "add --all", "commit --message start", "tag v1"]:
            subprocess.run([*git, *words.split()], env=self.variables, check=True, capture_output=True)

    def submit_to_app(self, **jobs: Json) -> Json:
        return self.api("runs", {"repo": "app", "workflow": json.dumps({"name": "Mixed", "jobs": jobs})})

    def passed(self, run: Json) -> Json:
        """The finished run, all of whose jobs have passed at their first attempt."""
        run = self.finish(run)
        for each in run["jobs"]:
            log = self.text(f"/api/v1/jobs/{each['id']}/log")[-2_000:]
            ending = each["status"], each["attempt"]
            assert ending == ("success", 1), f"{each['name']}: {ending}, {each['error']}\n{log}"
        return run

    def step_log(self, run: Json, index: int) -> str:
        return self.text(f"/api/v1/jobs/{run['jobs'][0]['id']}/log?step={index}")

    def old_cli(self, *arguments: str) -> str:
        done = subprocess.run(
            [OLD, *arguments], env=self.variables, capture_output=True, text=True, timeout=DEADLINE, check=False
        )
        assert done.returncode == 0, f"{arguments}: {done.stdout}{done.stderr}"
        return done.stdout


Check = Callable[[MixedFleet], None]


def built_in(name: str, inputs: Json | None = None) -> Json:
    return {"uses": f"actions/{name}@v4", "with": inputs or {}}


def restore(name: str) -> Json:
    return built_in("cache/restore", {"path": name, "key": name, "fail-on-cache-miss": True})


def on(agent: str, *steps: Json | str, **keys: Any) -> Json:
    return job(*steps, **keys) | {"runs-on": agent}


def composite_job() -> Json:
    return job(built_in("checkout"), {"uses": "./some-action", "with": {"who": "world"}})


def numbers(last: int) -> str:
    return "".join(f"{number}\n" for number in range(1, last + 1))


def assert_has(text: str, *parts: str) -> None:
    for part in parts:
        assert part in text, f"`{part}` is not in:\n{text}"


def jobs_pass(fleet: MixedFleet, orchestrator: Path, agent: Path, transport: str) -> None:
    fleet.orchestrator(orchestrator)
    fleet.add_app()
    # Two, since one would take the archives from its own copies.
    for name in ["first", "second"]:
        fleet.agent(agent, name, transport)
    build = on(
        "first",
        "echo $TOWLINE_RUN_ID",
        built_in("checkout"),
        built_in("cache", {"path": "kept", "key": "kept"}),
        "cp version kept; cp version built",
        built_in("upload-artifact", {"name": "out", "path": "built"}),
    )
    use = on(
        "second",
        restore("kept"),
        built_in("download-artifact", {"name": "out"}),
        "grep -x 7 kept; grep -x 7 built",
        needs="build",
    )
    run = fleet.passed(fleet.submit_to_app(build=build, use=use))
    assert fleet.step_log(run, 0) == f"{run['id']}\n", f"TOWLINE_RUN_ID is {fleet.step_log(run, 0)}"


def assert_waits_for_the_capability(fleet: MixedFleet, run: Json) -> None:
    # Once a later job has passed, the old agent has had its chance to take the earlier one.
    fleet.passed(fleet.submit_to_app(a=job("true")))
    waiting = fleet.api(f"runs/{run['id']}")["jobs"][0]
    assert (waiting["status"], waiting["attempt"]) == ("queued", 0), f"it is {waiting['status']}: {waiting['error']}"
    assert re.search(r"\bactions\b", waiting["waitingReason"] or ""), waiting["waitingReason"]


def an_action_waits_for_a_new_agent(fleet: MixedFleet, work: Json, lines: list[str], transport: str) -> None:
    fleet.orchestrator(NEW)
    fleet.add_app()
    fleet.add_javascript_action()
    fleet.agent(OLD, "first", transport)
    run = fleet.submit_to_app(a=work)
    assert_waits_for_the_capability(fleet, run)

    fleet.kill("first")
    fleet.agent(NEW, "first", transport)
    assert_has(fleet.log(fleet.passed(run)), *lines)

    # An agent that goes back to the release loses the capability.
    fleet.stop("first")
    fleet.agent(OLD, "first", transport)
    assert_waits_for_the_capability(fleet, fleet.submit_to_app(a=work))


def the_old_cli_reads(fleet: MixedFleet, work: Json, lines: list[str]) -> None:
    fleet.orchestrator(NEW)
    fleet.add_app()
    fleet.add_javascript_action()
    fleet.agent(NEW, "new")
    run = fleet.submit_to_app(build=work)
    number = str(run["number"])
    assert_has(fleet.old_cli("logs", number, "--follow"), *lines)
    run = fleet.passed(run)
    assert_has(fleet.old_cli("logs", number), *lines)
    assert_has(fleet.old_cli("runs"), "Mixed")
    assert_has(fleet.old_cli("runs", "--json"), run["id"])
    assert_has(fleet.old_cli("show", number), "Mixed", "build")
    shown = json.loads(fleet.old_cli("show", number, "--json"))
    names = [[step["name"] for step in each["jobs"][0]["steps"]] for each in [shown, run]]
    assert names[0] == names[1], names


def a_running_job_is_adopted(fleet: MixedFleet, upgraded: list[str], transport: str) -> None:
    """`upgraded` names the processes that are killed in the middle of the job, and come back as the new binary."""
    fleet.orchestrator(OLD)
    fleet.add_app()
    fleet.agent(OLD, "first", transport)
    # It also ends when its folder goes, so that a failed check leaves no step behind.
    gate = 'until [ -e "$OUT/{}" ] || [ ! -d "$OUT" ]; do sleep 0.02; done'.format
    count = f'seq 1000; {gate("away")}; seq 1001 2000; touch "$OUT/printed"; {gate("go")}; seq 2001 3000'
    running = job(
        built_in("cache", {"path": "before", "key": "before"}),
        f'echo start >>"$OUT/starts"; {count}',
        built_in("checkout", {"path": "source", "ref": "main", "fetch-depth": 0}),
        built_in("cache", {"path": "after", "key": "after"}),
        "git -C source rev-list --count HEAD | tee before after built",
        built_in("upload-artifact", {"name": "out", "path": "built"}),
    )
    # This job is stored before the upgrade, and starts after it.
    pending = job(
        restore("before"),
        restore("after"),
        built_in("download-artifact", {"name": "out"}),
        "for file in before after built; do grep -x 2 $file; done",
        needs="running",
    )
    run = fleet.submit_to_app(running=running, pending=pending)
    eventually("the job is at its gate", lambda: fleet.log(run).endswith("\n1000\n"))

    for name in upgraded:
        fleet.kill(name)
    fleet.open_gate("away")
    eventually("it has printed more with nobody to hear it", (fleet.folder / "out/printed").exists)
    if "orchestrator" in upgraded:
        fleet.orchestrator(NEW)
    if "first" in upgraded:
        fleet.agent(NEW, "first", transport)
    eventually("those lines arrive", lambda: fleet.log(run).endswith("\n2000\n"))
    fleet.open_gate("go")

    run = fleet.passed(run)
    assert fleet.step_log(run, 1) == numbers(3_000), "the log is not whole"
    assert (fleet.folder / "out/starts").read_text() == "start\n", "the job ran more than once"


def checks() -> Iterator[tuple[str, Check]]:
    # Each job, with lines of its log.
    scripts = {"work": job("echo one", "echo two"), "lines": ["one\n", "two\n"]}
    actions = {
        "a JavaScript action": {"work": job({"uses": "acme/stages@v1"}), "lines": [f"this is {it}\n" for it in STAGES]},
        "a composite action": {"work": composite_job(), "lines": ["hello, world\n", "goodbye\n"]},
    }
    by_transport = {
        "old agent, new orchestrator": partial(jobs_pass, orchestrator=NEW, agent=OLD),
        "new agent, old orchestrator": partial(jobs_pass, orchestrator=OLD, agent=NEW),
    }
    for what, names in [
        ("the agent", ["first"]),
        ("the orchestrator", ["orchestrator"]),
        ("both", ["first", "orchestrator"]),
    ]:
        by_transport[f"a running job outlives an upgrade of {what}"] = partial(a_running_job_is_adopted, upgraded=names)
    for what, case in actions.items():
        by_transport[f"{what} waits for a new agent"] = partial(an_action_waits_for_a_new_agent, **case)

    for name, check in by_transport.items():
        for transport in ["websocket", "poll"]:
            yield f"{name} ({transport})", partial(check, transport=transport)
    for what, case in ({"scripts": scripts} | actions).items():
        yield f"the old CLI reads a run of {what}", partial(the_old_cli_reads, **case)


def holds(name: str, check: Check) -> bool:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, MixedFleet(Path(folder)) as fleet:
        try:
            check(fleet)
        except (AssertionError, OSError, subprocess.SubprocessError):
            print(f"FAILED  {name}", flush=True)
            traceback.print_exc()
            for log in sorted(fleet.folder.glob("*.log")):
                print(f"---- {log.name}\n{log.read_text()[-2_000:]}", file=sys.stderr)
            return False
    print(f"ok      {name}", flush=True)
    return True


if __name__ == "__main__":
    results = [holds(name, check) for name, check in checks()]
    sys.exit(0 if all(results) else f"{results.count(False)} of {len(results)} checks failed")
