"""A large fleet, and a large database."""

import asyncio
import random
import sqlite3
import time
from contextlib import closing

import sockets
from measure import Client, mebibytes, medians, report, seconds

AGENTS = 10_000
QUEUED, FINISHED = 100_000, 1_000_000
DISPATCHED = 200


async def agent(fleet, number, registrations):
    """It comes back as a real one does, and takes no job."""
    registration = {"type": "agent.register", "protocolVersion": 1, "name": f"a{number}", "labels": ["x"], "slots": 1}
    pause = 0.1
    while True:
        try:
            reader, writer = await sockets.connect(fleet, "/api/v1/agents/connect")
            with closing(writer):
                sockets.send(writer, registration)
                if b"register.ack" in await sockets.receive(reader):
                    registrations[number], pause = time.perf_counter(), 0.1
                    while True:
                        # Each ping.
                        await sockets.receive(reader)
                        sockets.send(writer, {"type": "heartbeat"})
        except (OSError, EOFError):
            pass
        await asyncio.sleep(pause * random.uniform(0.5, 1))
        pause = min(pause * 2, 5)


async def hold_agents(fleet):
    async def all_are_online():
        for _ in range(1_200):
            if len(registrations) == AGENTS:
                assert f'towline_agents{{status="online"}} {AGENTS}' in await asyncio.to_thread(fleet.text, "/metrics")
                return mebibytes(fleet.processes["orchestrator"])
            await asyncio.sleep(0.1)
        raise TimeoutError(f"{AGENTS - len(registrations)} agents are starved")

    registrations, empty = {}, mebibytes(fleet.processes["orchestrator"])
    agents = [asyncio.create_task(agent(fleet, number, registrations)) for number in range(AGENTS)]
    await all_are_online()
    # Past a heartbeat.
    await asyncio.sleep(12)
    each = (await all_are_online() - empty) * 1_024 / AGENTS
    report("10,000 connected agents: memory for each", each, unit="KiB", at_most=40)

    fleet.kill("orchestrator")
    registrations.clear()
    start = time.perf_counter()
    await asyncio.to_thread(fleet.start_orchestrator)
    await all_are_online()
    report(
        "from a kill of the orchestrator until the last of them is back", max(registrations.values()) - start, unit="s"
    )
    for task in agents:
        task.cancel()


def many_agents(bench):
    with bench.fleet(slots=0) as fleet:
        asyncio.run(hold_agents(fleet))


def multiply(database, run, first, count):
    """Copies of a real run's rows, under numbers and ids of their own."""

    def new_id(kind):
        return f"printf('00000000-0000-7000-800{kind}-%012d', n)"

    of_job = "job_id IN (SELECT id FROM jobs WHERE run_id = :run)"
    for table, rows, changes in [
        ("runs", "id = :run", {"id": new_id(0), "number": "n"}),
        ("run_plans", "run_id = :run", {"run_id": new_id(0)}),
        ("job_templates", "run_id = :run", {"run_id": new_id(0)}),
        ("jobs", "run_id = :run", {"id": new_id(1), "run_id": new_id(0)}),
        ("attempts", of_job, {"id": new_id(2), "job_id": new_id(1)}),
        ("steps", f"attempt_id IN (SELECT id FROM attempts WHERE {of_job})", {"attempt_id": new_id(2)}),
    ]:
        columns = [changes.get(name, name) for _, name, *_ in database.execute(f"PRAGMA table_info({table})")]
        database.execute(
            f"""WITH RECURSIVE numbers(n) AS (SELECT :first UNION ALL SELECT n + 1 FROM numbers WHERE n + 1 < :end),
                     originals AS MATERIALIZED (SELECT * FROM {table} WHERE {rows})
                INSERT INTO {table} SELECT {", ".join(columns)} FROM numbers, originals""",
            {"run": run["id"], "first": first, "end": first + count},
        )
    database.execute("UPDATE counters SET value = ? WHERE name = 'runs'", [first + count])


def with_rows(bench, finished, queued):
    """Returns the seconds of a dispatch from the head of the queue, and of the first page in the API and in HTML."""
    with bench.fleet() as fleet:
        done = Client(fleet).run("true")
        fleet.kill("agent")
        waiting = Client(fleet).submit("true", **{"runs-on": "bench"})
        fleet.kill("orchestrator")
        with closing(sqlite3.connect(fleet.folder / "orchestrator/towline.db")) as database:
            database.executescript("PRAGMA journal_mode = OFF; PRAGMA cache_size = -1000000")
            multiply(database, done, 3, finished)
            multiply(database, waiting, 3 + finished, queued)
            database.commit()
        fleet.start_orchestrator()
        client = Client(fleet)
        pages = medians(200, lambda: client.ask("runs"), lambda: client.send("/").read())
        fleet.start_agent("agent", "--label", "bench")
        client.finish({"id": 3 + finished + DISPATCHED})
        return seconds(lambda: client.finish({"id": 3 + finished + 2 * DISPATCHED})) / DISPATCHED, *pages


def full_database(bench):
    works = ["a job from the head of the queue", "the first page of runs in the API", "the same in the dashboard"]
    for work, empty, full in zip(works, with_rows(bench, 1, 500), with_rows(bench, FINISHED, QUEUED), strict=True):
        report(f"100,000 queued and 1,000,000 finished jobs: {work}", full, ("with 500 jobs", empty), at_most=2)
