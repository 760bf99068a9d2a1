"""What a job costs beside its work."""

import json
import os
import subprocess
import time
from contextlib import chdir
from statistics import median

import peers
from fleet import BINARY, job
from measure import Client, execute, mebibytes, medians, report, seconds

JOBS, STEPS = 200, 100
IMAGE = "towline-test/busybox"


def bash():
    execute("bash", "-c", "true")


def commit_all():
    """Makes a repository of the current folder."""
    for words in ["init", "add --all", "-c user.name=ci -c user.email=ci@example.com commit --message ci"]:
        execute("git", *words.split())


def idle_memory(bench):
    with bench.fleet() as fleet:
        time.sleep(5)
        own = {name: mebibytes(process) for name, process in fleet.processes.items()}
    others = {}
    if bench.with_peers:
        with peers.buildbot(bench.folder, "true") as buildbot:
            time.sleep(5)
            roles = {"orchestrator": "master", "agent": "worker"}
            others = {name: (f"Buildbot's {role}", mebibytes(buildbot.processes[role])) for name, role in roles.items()}
    for name, figure in own.items():
        report(f"idle memory of the {name}", figure, others.get(name), "MiB", at_most=0.25 if others else None)


def one_job(bench):
    work = "one job of `true`, from the API call to its stored result"
    with bench.fleet() as fleet:
        client = Client(fleet)
        own, floor = medians(200, lambda: client.run("true"), bash)
    report(work, own, ("`bash -c true`", floor), at_most=6)
    if bench.with_peers:
        with peers.buildbot(bench.folder, "true") as buildbot:
            # The pause lets its master finish with one build before the next.
            other, _ = medians(10, buildbot.run, lambda: time.sleep(0.3))
            report(work, own, ("Buildbot", other), faster=25)


def first_job(bench):
    """No runner is waiting for it, and no statement has been prepared."""

    def once():
        with bench.fleet() as fleet:
            return seconds(lambda: Client(fleet).run("true")), seconds(bash)

    own, floor = (median(column) for column in zip(*[once() for _ in range(20)], strict=True))
    report("the same as the first job after a start", own, ("`bash -c true`", floor))


def local_run(bench):
    (bench.folder / "repository").mkdir()
    with chdir(bench.folder / "repository"):
        with open("ci.yml", "w") as file:
            json.dump({"on": "push", "jobs": {"a": job("true")}}, file)
        commit_all()
        works = [lambda: execute(BINARY, "run", "ci.yml"), lambda: peers.act("ci.yml", bench.folder)]
        own, other = medians(30, *works)
    report("`towline run` on that workflow, as a whole command", own, ("act", other), faster=2)


def further_step(bench):
    with bench.fleet() as fleet:
        client = Client(fleet)
        works = lambda: client.run("true"), lambda: client.run(*["true"] * (STEPS + 1))
        one, many, floor = medians(15, *works, lambda: [bash() for _ in range(STEPS)])
    report("each further step", (many - one) / STEPS, ("`bash -c true`", floor / STEPS), at_most=1.5)


def four_at_a_time():
    execute("sh", "-c", f"seq {JOBS} | xargs -P4 -n1 bash -c true")


def run_many(clients):
    """Until the last result is stored. On one connection the requests would set the pace, and slots stand empty."""
    runs, client = [], clients[0]
    while len(runs) < JOBS:
        for each in clients:
            each.begin_submit("true")
        runs += [json.load(each.response()) for each in clients]
    client.finish(max(runs, key=lambda run: run["number"]))
    for status in ["queued", "running"]:
        for run in client.ask(f"runs?status={status}")["items"]:
            client.finish(run)
    return runs


def many_jobs(bench):
    work = f"{JOBS} one-step jobs, 4 at a time"
    with bench.fleet() as fleet:
        clients, runs = [Client(fleet) for _ in range(4)], []
        own, floor = medians(5, lambda: runs.extend(run_many(clients)), four_at_a_time)
        assert all(clients[0].ask(f"runs/{run['id']}")["status"] == "success" for run in runs)
    report(work, own, ("`xargs -P4`", floor), at_most=4)
    if bench.with_peers:
        with peers.buildbot(bench.folder, "true", builders=4) as buildbot:
            report(work, own, ("Buildbot", seconds(lambda: buildbot.run(JOBS))), faster=100)


def matrix(bench):
    with bench.fleet() as fleet:
        client, strategy = Client(fleet), {"matrix": {"n": list(range(JOBS))}}
        own, floor = medians(5, lambda: client.run("true", strategy=strategy), four_at_a_time)
    report("the same as one matrix", own, ("`xargs -P4`", floor))


def container_job(bench):
    if subprocess.run(["docker", "image", "inspect", IMAGE], capture_output=True, check=False).returncode:
        return print(f"| a container job | not measured: `tests/run` makes the image {IMAGE} | | | | |")
    with bench.fleet() as fleet:
        client = Client(fleet)
        works = (
            lambda: client.run("true", container=IMAGE),
            lambda: execute("docker", "run", "--rm", IMAGE, "true", env=os.environ),
        )
        own, floor = medians(20, *works)
    report("a container job of `true`", own, ("`docker run --rm`", floor), at_most=1.2)
