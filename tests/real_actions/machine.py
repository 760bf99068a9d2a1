"""Finds what a case needs among the clones and on PATH, and lays it out as actions expect it."""

import os
import platform
import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from fleet import eventually

NODE_ARCH = {"x86_64": "x64", "aarch64": "arm64"}.get(platform.machine(), platform.machine())


class NotRun(Exception):
    """The folder or the machine lacks something, which says nothing about Towline."""


def program(name: str) -> Path:
    if not (found := shutil.which(name)):
        raise NotRun(f"{name} is not on PATH")
    return Path(found).absolute()


def output(name: str | Path, *arguments: str | Path) -> str:
    done = subprocess.run([program(str(name)), *arguments], check=False, capture_output=True, text=True)
    if done.returncode:
        raise NotRun(f"`{' '.join(map(str, [name, *arguments]))}` fails: {done.stderr.strip()}")
    return done.stdout.strip()


def succeeds(*command: str | Path) -> bool:
    return subprocess.run(command, check=False, capture_output=True).returncode == 0


def version_in(text: str) -> str:
    if not (found := re.search(r"\d+\.\d+\.\d+", text)):
        raise NotRun(f"there is no version in {text!r}")
    return found[0]


@dataclass
class Tool:
    version: str
    folder: Path


@dataclass
class Machine:
    folder: Path
    clones: Path
    has_own_network: bool
    # The commits and versions, for the report.
    used: list[str] = field(default_factory=list)

    @property
    def tool_cache(self) -> Path:
        return self.folder / "tools"

    def find_action(self, action: str) -> None:
        name, ref = action.split("@")
        clone = self.clones / name
        if not clone.is_dir():
            raise NotRun(f"there is no {clone}")
        git = ["-C", clone, "rev-parse", "--verify", "--short"]
        try:
            self.used.append(output("git", *git, f"{ref}^{{commit}}"))
        except NotRun:
            raise NotRun(f"{clone} has no tag or local branch {ref}") from None

    def wheels(self, *names: str) -> Path:
        folder = self.clones / "wheels"
        for name in names:
            if not (found := sorted(folder.glob(f"{name}-*.whl"))):
                raise NotRun(f"{folder} has no wheel of {name}")
            self.used.append(f"{name} {found[-1].name.split('-')[1]}")
        return folder

    def add_tool(self, name: str, version: str, links: dict[str, Path], arch: str = NODE_ARCH) -> Tool:
        folder = self.tool_cache / name / version / arch
        folder.mkdir(parents=True)
        for link, target in links.items():
            (folder / link).parent.mkdir(exist_ok=True)
            (folder / link).symlink_to(target)
        folder.with_name(f"{arch}.complete").touch()
        self.used.append(f"{name} {version}")
        return Tool(version, folder)

    def node(self) -> Tool:
        version = version_in(output("node", "--version"))
        if int(version.split(".")[0]) < 20:
            raise NotRun(f"the node on PATH is {version}, and actions need 20 or later")
        links = {"bin/node": Path(output("node", "--print", "process.execPath"))}
        if npm := shutil.which("npm"):
            links["bin/npm"] = Path(npm).absolute()
        return self.add_tool("node", version, links)

    def python(self) -> Tool:
        """A virtual environment, so that jobs install nothing into the machine's Python."""
        tool = self.add_tool("Python", version_in(output("python3", "--version")), {})
        output("python3", "-m", "venv", tool.folder)
        return tool

    def go(self) -> Tool:
        root = Path(output("go", "env", "GOROOT"))
        return self.add_tool("go", version_in(output("go", "version")), {"bin/go": root / "bin/go"})

    def uv(self) -> Tool:
        links = {name: program(name) for name in ["uv", "uvx"]}
        return self.add_tool("uv", version_in(output("uv", "--version")), links, platform.machine())

    def rustup_home(self) -> Tool:
        """With a copy of the stable toolchain, so that no job can change the machine's."""
        root = Path(output("rustup", "which", "--toolchain", "stable", "rustc")).parents[1]
        home = self.folder / "rustup"
        shutil.copytree(root, home / "toolchains" / root.name, symlinks=True, ignore=shutil.ignore_patterns("share"))
        (home / "settings.toml").write_text(f'version = "12"\ndefault_toolchain = "{root.name}"\n')
        version = version_in(output(root / "bin/rustc", "--version"))
        self.used.append(f"Rust {version}")
        return Tool(version, home)

    def buildx(self) -> Path:
        folders = [f"/usr/{prefix}/docker/cli-plugins" for prefix in ["local/lib", "libexec", "lib"]]
        if not (found := shutil.which("docker-buildx", path=os.pathsep.join([os.environ["PATH"], *folders]))):
            raise NotRun("docker-buildx is neither on PATH nor among the system's plugins")
        self.used.append(f"buildx {version_in(output(found, 'version'))}")
        return Path(found).absolute()

    @contextmanager
    def docker_engine(self) -> Iterator[str]:
        """Yields its address. The engine logs in and pushes, so it must share the mock registry's loopback."""
        if not self.has_own_network:
            raise NotRun("a second Docker engine is started only in a network namespace")
        folder = self.folder / "docker"
        folder.mkdir()
        (folder / "daemon.json").write_text("{}")
        address = f"unix://{folder}/socket"
        client = [program("docker"), "--host", address, "version"]
        flags = {
            "host": address,
            "config-file": folder / "daemon.json",
            "data-root": folder / "data",
            "exec-root": folder / "run",
            "pidfile": folder / "pid",
            "containerd-namespace": self.folder.name,
            "containerd-plugins-namespace": f"{self.folder.name}-plugins",
            "storage-driver": "vfs",
            "bridge": "none",
            "iptables": "false",
        }
        command = ["unshare", "--mount", program("dockerd"), *(f"--{name}={value}" for name, value in flags.items())]
        with (folder / "log").open("w") as log, subprocess.Popen(command, stdout=log, stderr=log) as engine:
            try:
                eventually("the engine is up", lambda: engine.poll() is not None or succeeds(*client))
                if engine.poll() is not None:
                    raise NotRun(f"dockerd does not start: {(folder / 'log').read_text().strip()[-300:]}")
                self.used.append(output(*client, "--format", "Docker {{.Client.Version}}, engine {{.Server.Version}}"))
                yield address
            finally:
                engine.terminate()
