"""What ten times the input costs, in processor time."""

import json
import os
import resource
import subprocess
from statistics import median

from fleet import ADMIN_TOKEN, BINARY, job
from measure import report

ROUNDS = 3


def spent(processes):
    """By these, with the children that they have waited for, and by this process's own children."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    ticks = 0
    for process in processes:
        with open(f"/proc/{process}/stat") as stat:
            ticks += sum(map(int, stat.read().rsplit(") ", 1)[1].split()[11:15]))
    return children.ru_utime + children.ru_stime + ticks / os.sysconf("SC_CLK_TCK")


def cost(folder, jobs, arguments, fleet=None):
    (folder / "ci.yml").write_text(json.dumps({"jobs": jobs}))
    env = {"PATH": os.environ["PATH"], "HOME": str(folder), "TOWLINE_TOKEN": ADMIN_TOKEN}
    env |= {"TOWLINE_URL": fleet.url} if fleet else {}
    processes = [process.pid for process in fleet.processes.values()] if fleet else []
    before = spent(processes)
    subprocess.run([BINARY, *arguments, "ci.yml"], cwd=folder, env=env, check=True, capture_output=True)
    return spent(processes) - before


def compare(bench, work, usual, make, arguments=("run",), fleet=None):
    folder = bench.folder / "project"
    folder.mkdir(exist_ok=True)
    rounds = [[cost(folder, make(size), arguments, fleet) for size in (usual, 10 * usual)] for _ in range(ROUNDS)]
    small, large = (median(column) for column in zip(*rounds, strict=True))
    report(f"processor time for {10 * usual:,} {work}", large, (f"for {usual}", small), at_most=13)


def jobs(count):
    legs = {"strategy": {"matrix": {"leg": list(range(200))}}}
    return {f"job{number}": job("true") | legs for number in range(count // 200)}


def more_jobs(bench):
    compare(bench, "jobs by `towline run`", 200, jobs)
    with bench.fleet() as fleet:
        compare(bench, "jobs by `submit -f`", 200, jobs, ("submit", "-f"), fleet)


def more_paths(bench):
    def make(count):
        paths = "\n".join(f"file{number}" for number in range(count))
        upload = {"uses": "actions/upload-artifact@v4", "with": {"path": paths, "if-no-files-found": "error"}}
        return {"test": job(f"seq -f file%g 0 {count - 1} | xargs touch", upload)}

    compare(bench, "`path` lines of an artifact", 200, make)


def more_steps(bench):
    def step(number):
        return {"id": f"step{number}", "run": f"echo NAME{number}=x >>$GITHUB_ENV; echo word=x >>$GITHUB_OUTPUT"}

    compare(
        bench, "steps that set a variable and an output", 100, lambda count: {"test": job(*map(step, range(count)))}
    )
