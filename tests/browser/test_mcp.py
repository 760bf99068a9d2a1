"""The official Python client of the Model Context Protocol, over both transports."""

import asyncio
import contextlib
import json
import urllib.error
from concurrent.futures import ThreadPoolExecutor

import pytest
from mcp import ClientSession, StdioServerParameters
from mcp.client.stdio import stdio_client
from mcp.client.streamable_http import streamable_http_client
from mcp.shared._httpx_utils import create_mcp_http_client

from fleet import ADMIN_TOKEN, BINARY, Project, job


@contextlib.asynccontextmanager
async def connect(fleet, transport, token):
    async with contextlib.AsyncExitStack() as stack:
        if transport == "stdio":
            variables = {"TOWLINE_URL": fleet.url, "TOWLINE_TOKEN": token}
            streams = stdio_client(StdioServerParameters(command=str(BINARY), args=["mcp"], env=variables))
        else:
            http = await stack.enter_async_context(create_mcp_http_client({"Authorization": f"Bearer {token}"}))
            streams = streamable_http_client(f"{fleet.url}/mcp", http_client=http)
        session = await stack.enter_async_context(ClientSession(*(await stack.enter_async_context(streams))[:2]))
        await session.initialize()
        yield session


def run(coroutine):
    # Playwright may have a loop in this thread.
    with ThreadPoolExecutor() as pool:
        pool.submit(asyncio.run, coroutine).result()


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


@pytest.mark.parametrize("transport", ["stdio", "http"])
def test_a_client_drives_tasks_and_workflows(fleet, transport):
    fleet.use_stand_in()
    fleet.start_agent()
    project = Project(fleet, "app", ci=json.dumps({"on": "workflow_dispatch", "jobs": {"test": job("seq 300")}}))

    async def drive():
        async with connect(fleet, transport, ADMIN_TOKEN) as session:
            used = set()

            async def call(tool, **arguments):
                used.add(tool)
                result = await session.call_tool(tool, arguments)
                assert not result.is_error, result.content
                return result.structured_content

            async def end_of(run):
                return await call("get_job", id=run["jobs"][0]["id"], waitSeconds=40)

            assert [it["name"] for it in (await call("list_profiles"))["items"]] == ["code", "review"]
            worktree = (await call("prepare_worktree", repo="app"))["id"]
            prompt = 'remember one; touch new; finish "Done $earlier"'
            task = await end_of(await call("run_task", prompt=prompt, worktree=worktree, trigger="discord"))
            assert (task["status"], task["summary"]) == ("success", "Done ")
            assert project.git("diff", "--name-only", f"main..{task['branch']}") == "new"
            messages = (await call("read_conversation", id=task["id"]))["items"]
            assert [it["type"] for it in messages] == ["system", "assistant", "system"]
            assert (await call("read_conversation", id=task["id"], after=messages[1]["cursor"]))["items"] == messages[
                2:
            ]
            fork = await end_of(await call("fork_job", id=task["id"]))
            assert (fork["forkedFrom"], fork["summary"]) == (task["id"], "Done one ")
            assert [it["jobs"][0]["id"] for it in (await call("list_jobs", trigger="discord"))["items"]] == [task["id"]]

            test = await end_of(await call("run_workflow", repo="app", trigger="chat"))
            assert await call("read_log", id=test["id"], limit=2) == {"from": 299, "text": "299\n300"}
            assert await call("read_log", id=test["id"], limit=1, **{"from": 5}) == {
                "from": 5,
                "text": "5",
                "next": "6",
            }

            slow = await call("run_task", prompt="sleep 600")
            await call("cancel_job", id=slow["jobs"][0]["id"])
            assert (await end_of(slow))["status"] == "cancelled"
            assert (await call("cancel_job", id=task["id"]))["outcome"] == "already_stopped"
            assert used == {tool.name for tool in (await session.list_tools()).tools}

    run(drive())


@pytest.mark.parametrize("transport", ["stdio", "http"])
def test_a_tool_can_do_only_what_its_token_can_and_says_why(fleet, transport):
    async def drive():
        async with connect(fleet, transport, fleet.token("viewer")["token"]) as session:
            assert not (await session.call_tool("list_jobs", {})).is_error
            for tool, arguments, why in [
                ("run_task", {"prompt": "a"}, "the role operator"),
                ("get_job", {"id": "../tokens"}, "there is no job ../tokens"),
                ("list_jobs", {"status": "odd"}, "`odd` is not one of"),
            ]:
                result = await session.call_tool(tool, arguments)
                assert result.is_error and why in result.content[0].text

    run(drive())
    with pytest.raises(urllib.error.HTTPError, match="401"):
        fleet.text("/mcp", "POST", b"{}", {"Authorization": "Bearer wrong"})
