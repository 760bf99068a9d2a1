"""What each action must bring about. A case's workflow is workflows/NAME.yml."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass

from machine import Tool, program
from mocks import GREETING, ImageRegistry, Package, Reply, crate, go_module, npm_package, python_package
from trial import TOKEN, Run, Trial


def miss_then_hit(trial: Trial, package: Package) -> tuple[Run, Run]:
    """The second job has the package, though it starts with an empty HOME and does not download it."""
    first, second = trial.push(), trial.push()
    assert GREETING in first.log and GREETING in second.log
    assert first.asked_for(package.path), "the first run did not download the package"
    assert not second.asked_for(package.path), "the second run downloaded the package again"
    return first, second


def check_setup(trial: Trial, tool: Tool, package: Package) -> tuple[Run, Run]:
    trial.start(package.files, version=tool.version)
    first, second = miss_then_hit(trial, package)
    assert first.outputs.get("hit") != "true" and second.outputs["hit"] == "true", (first.outputs, second.outputs)
    assert tool.version in first.outputs["version"] and tool.version in second.outputs["version"]
    return first, second


def check_matcher(run: Run, file: str, line: int, message: str) -> None:
    found = [(it["level"], it.get("file"), it.get("line"), it["message"]) for it in run.annotations]
    assert ("error", file, line, message) in found, found


def setup_node(trial: Trial) -> None:
    program("npm")
    package = npm_package(trial.mock)
    package.files["app.ts"] = "\n\nwrong\n"
    for run in check_setup(trial, trial.node, package):
        check_matcher(run, "app.ts", 3, "Cannot find name 'wrong'.")


def setup_python(trial: Trial) -> None:
    package = python_package(trial.mock)
    package.files["broken.py"] = "\nraise ValueError('wrong')\n"
    for run in check_setup(trial, trial.machine.python(), package):
        check_matcher(run, "broken.py", 2, "wrong")


def setup_go(trial: Trial) -> None:
    package = go_module(trial.mock)
    package.files["broken/broken.go"] = "package broken\n\nvar _ = wrong\n"
    for run in check_setup(trial, trial.machine.go(), package):
        check_matcher(run, "broken/broken.go", 3, "undefined: wrong")


def setup_uv(trial: Trial) -> None:
    trial.machine.python()
    check_setup(trial, trial.machine.uv(), python_package(trial.mock))


def github_script(trial: Trial) -> None:
    comments = "/api/repos/acme/app/issues/7/comments"
    trial.mock.serve(comments, json.dumps({"id": 42}), "application/json")
    trial.start({"answer.js": "module.exports = 'from the workspace'"})
    run_ids = set()
    for run in [trial.push(), trial.push()]:
        [request] = run.asked_for(comments)
        assert (request.method, request.headers["Authorization"]) == ("POST", f"token {TOKEN}")
        seen = json.loads(json.loads(request.body)["body"])
        assert seen["sha"] == seen["after"] and len(seen["sha"]) == 40, seen
        assert (seen["event"], seen["ref"], seen["actor"]) == ("push", "refs/heads/main", "dev"), seen
        assert str(seen["runId"]) == run.outputs["run"], seen
        run_ids.add(seen["runId"])
        assert json.loads(run.outputs["result"]) == {"comment": 42, "answer": "from the workspace"}
        assert run.outputs["failing"] == "failure" and "exported: yes" in run.log
        assert any(it["message"] == "on purpose" for it in run.annotations), run.annotations
        assert any("Commented" in (step["summary"] or "") for step in run.job["steps"])
    assert len(run_ids) == 2


def rust_cache(trial: Trial) -> None:
    program("cargo")
    package = crate(trial.mock)
    trial.start(package.files, rustup_home=trial.machine.rustup_home().folder, cargo_home=trial.home / ".cargo")
    first, second = miss_then_hit(trial, package)
    assert (first.outputs["hit"], second.outputs["hit"]) == ("false", "true")
    assert "Compiling greeting" in first.log and "Fresh greeting" in second.log


def rust_toolchain(trial: Trial) -> None:
    rust = trial.machine.rustup_home()
    # rustup finds its toolchain up to date if the channel's checksum begins as it remembers.
    [toolchain] = (rust.folder / "toolchains").iterdir()
    channel, checksum = "/dist/channel-rust-stable.toml.sha256", hashlib.sha256(b"any channel").hexdigest()
    (rust.folder / "update-hashes").mkdir()
    (rust.folder / "update-hashes" / toolchain.name).write_text(checksum[:20])
    trial.mock.serve(channel, checksum)
    # The action is to choose the default.
    (rust.folder / "settings.toml").write_text('version = "12"\n')
    trial.start({"main.rs": f'fn main() {{ println!("{GREETING}") }}'}, rustup_home=rust.folder)
    for run in [trial.push(), trial.push()]:
        assert run.asked_for(channel) and GREETING in run.log and f"rustc {rust.version}" in run.log
        assert run.outputs["name"] == "stable" and len(run.outputs["cachekey"]) == 12, run.outputs
        assert "incremental: 0" in run.log


def pre_commit(trial: Trial) -> None:
    wheels = trial.machine.wheels("pre_commit", "setuptools")
    package = python_package(trial.mock)
    hook = {"id": "greet", "name": "greet", "language": "python", "entry": "python -m greeting"}
    hook |= {"additional_dependencies": ["greeting"], "verbose": True}
    files = {".pre-commit-config.yaml": json.dumps({"repos": [{"repo": "local", "hooks": [hook]}]})}
    trial.start(files, version=trial.machine.python().version, wheels=wheels)
    first, second = miss_then_hit(trial, package)
    assert "Installing environment" in first.log and "Installing environment" not in second.log


def docker(trial: Trial) -> None:
    password = "the-password-of-the-registry"
    buildx, registry = trial.machine.buildx(), ImageRegistry(f"ci:{password}")
    engine = trial.enter_context(trial.machine.docker_engine())
    trial.mock.fallback = lambda request: registry(request) if request.path.startswith("/v2") else Reply(404)
    files = {"Dockerfile": "FROM scratch\nCOPY commit /\n"}
    trial.start(files, engine=engine, buildx=buildx, registry=trial.mock.address)
    trial.fleet.api("secrets/PASSWORD", {"value": password}, "PUT")
    for _ in range(2):
        run = trial.push()
        commit = trial.project.git("rev-parse", "main")
        assert registry.read(commit, "commit").strip() == commit
        assert run.outputs["driver"] == "docker" and run.outputs["image"].startswith("sha256:"), run.outputs
        assert password not in run.log
        # The post stage of the login knows the registry from its state.
        assert not json.loads((trial.home / ".docker/config.json").read_text())["auths"], "the job is still logged in"


@dataclass
class Case:
    check: Callable[[Trial], None]
    actions: list[str]

    @property
    def name(self) -> str:
        return self.check.__name__.replace("_", "-")


CASES = [
    Case(setup_node, ["actions/setup-node@v4"]),
    Case(setup_node, ["actions/setup-node@v7"]),
    Case(setup_python, ["actions/setup-python@v5"]),
    Case(setup_python, ["actions/setup-python@v7"]),
    Case(setup_go, ["actions/setup-go@v5"]),
    Case(setup_go, ["actions/setup-go@v7"]),
    Case(setup_uv, ["astral-sh/setup-uv@v10.0.1"]),
    Case(github_script, ["actions/github-script@v7"]),
    Case(github_script, ["actions/github-script@v8"]),
    Case(rust_cache, ["Swatinem/rust-cache@v2"]),
    Case(rust_toolchain, ["dtolnay/rust-toolchain@stable"]),
    Case(pre_commit, ["pre-commit/action@v3.0.1", "actions/setup-python@v7"]),
    Case(docker, ["docker/login-action@v3", "docker/setup-buildx-action@v3", "docker/build-push-action@v6"]),
    Case(docker, ["docker/login-action@v4", "docker/setup-buildx-action@v4", "docker/build-push-action@v7"]),
]
