"""Signing in, roles, other sites, hostile text and a proxy."""

import json
import re
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from playwright.sync_api import expect

from fleet import Fleet, Project, eventually, gate, job, own_address
from viewer import lines, open_log

HOSTILE = """"'></title></script><img src=x onerror=alert(1)><script>alert(2)</script>"""


def sign_in(page, token):
    page.get_by_label("Token").fill(token)
    page.get_by_role("button", name="Sign in").click()


def test_a_link_signs_in_once(stranger, fleet):
    link = fleet.link("/agents")
    stranger.goto(link)
    expect(stranger).to_have_url(f"{fleet.url}/agents")
    [cookie] = stranger.context.cookies()
    assert (cookie["httpOnly"], cookie["sameSite"], stranger.evaluate("document.cookie")) == (True, "Lax", "")

    stranger.get_by_role("button", name="Sign out").click()
    expect(stranger.locator("h1")).to_have_text("Sign in")
    stranger.context.add_cookies([cookie])
    stranger.goto(link)
    expect(stranger.locator("main")).to_contain_text("That link has been used")


def test_a_tab_goes_on_when_another_signs_in_anew(page, fleet):
    fleet.submit(test=job("true"))
    page.goto(f"{fleet.url}/runs/1")
    earlier = page.locator("body").get_attribute("data-csrf")
    page.context.new_page().goto(fleet.link())
    expect(page.locator("body")).not_to_have_attribute("data-csrf", earlier)
    page.get_by_role("button", name="Cancel run").click()
    expect(page.locator("#run .heading .status")).to_have_text("Cancelled")
    page.get_by_role("button", name="Sign out").click()
    expect(page.locator("h1")).to_have_text("Sign in")


def test_a_viewer_signs_in_by_token_can_only_look_and_is_put_out_with_it(stranger, fleet):
    run, viewer = fleet.submit(test=job("true")), fleet.token("viewer")
    stranger.goto(f"{fleet.url}/runs/1")
    sign_in(stranger, "wrong")
    expect(stranger.locator("main")).to_contain_text("The token is unknown")
    sign_in(stranger, fleet.token("agent")["token"])
    expect(stranger.locator("main")).to_contain_text("role is agent")
    sign_in(stranger, viewer["token"])
    expect(stranger).to_have_url(f"{fleet.url}/runs/1")
    expect(stranger.locator("main button")).to_have_count(0)
    assert [stranger.goto(f"{fleet.url}/{name}").status for name in ["start", "secrets", "tokens"]] == [403] * 3

    open_log(stranger, fleet, run)
    expect(stranger.locator("#log")).to_have_attribute("data-state", "waiting")
    fleet.api(f"tokens/{viewer['id']}", method="DELETE")
    expect(stranger.locator("h1")).to_have_text("Sign in")


def test_another_site_can_neither_act_nor_listen(page, fleet):
    class Empty(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()

    fleet.submit(test=job("true"))
    # On the same host, so that the browser does send the cookie.
    host, port = own_address().split(":")
    with ThreadingHTTPServer((host, int(port)), Empty) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        page.goto(f"http://{host}:{port}/")
        server.shutdown()
    page.evaluate(
        "url => fetch(url, {method: 'POST', mode: 'no-cors', credentials: 'include', body: '{}'}).catch(() => {})",
        f"{fleet.url}/api/v1/runs/1/cancel",
    )
    assert fleet.api("runs/1")["status"] == "queued"
    listen = """url => new Promise((resolve) =>
        Object.assign(new WebSocket(url), {onopen: () => resolve("open"), onerror: () => resolve("refused")}))"""
    assert page.evaluate(listen, f"ws://{fleet.address}/live") == "refused"
    page.goto(fleet.url)
    assert page.evaluate(listen, f"ws://{fleet.address}/live") == "open"


def test_hostile_text_stays_text_on_every_page(page, fleet):
    script = """
        echo "$TEXT"; echo "::group::$TEXT"; echo ::endgroup::; echo "::error title=$TEXT,file=$TEXT::$TEXT"
        printf '\\e]8;;javascript:alert(3)\\a%s\\e]8;;\\a\\n' "$TEXT"
        echo "it=$TEXT" >>$GITHUB_OUTPUT; echo "$TEXT [link](javascript:alert(4))" >>$GITHUB_STEP_SUMMARY
    """
    step = {"id": "step", "name": HOSTILE, "run": script}
    first = job(step, name=HOSTILE, env={"TEXT": HOSTILE}, outputs={"it": "${{ steps.step.outputs.it }}"})
    inputs = {"it": {"description": HOSTILE, "type": "choice", "options": [HOSTILE]}}
    workflow = {
        "name": HOSTILE,
        "on": {"push": None, "workflow_dispatch": {"inputs": inputs}},
        "jobs": {"first": first, "second": job("true", needs="first")},
    }
    fleet.start_agent("first", "--label", "<img>")
    fleet.api("tokens", {"name": HOSTILE, "role": "viewer"})
    fleet.api("variables/IT", {"value": HOSTILE}, "PUT")
    [run] = Project(fleet, "app", ci=json.dumps(workflow)).push(HOSTILE, "<img>\"'", HOSTILE)
    job_page = f"jobs/{fleet.finish(run)['jobs'][0]['id']}"

    for path in [
        "",
        "runs/1",
        f"{job_page}?tab=summary",
        "agents",
        "repos/app",
        "start",
        "secrets",
        "tokens",
        job_page,
    ]:
        page.goto(f"{fleet.url}/{path}")
        expect(page.locator("main")).to_contain_text(HOSTILE if path != "repos/app" else "<img>\"'")
        if path == job_page:
            expect(lines(page)).to_have_text([HOSTILE, HOSTILE, f"Error: {HOSTILE}", HOSTILE])
        expect(page.locator("body script, img[src=x], [onerror], [href^=javascript]")).to_have_count(0)
    raw = page.goto(f"{fleet.url}/api/v1/{job_page}/log")
    assert (raw.headers["x-content-type-options"], page.locator("img").count()) == ("nosniff", 0)


@pytest.mark.parametrize("strips_the_prefix", [True, False])
def test_behind_the_manuals_nginx_under_a_prefix(stranger, tmp_path, strips_the_prefix):
    proxy = own_address()
    with Fleet(tmp_path, "--public-url", f"http://{proxy}/ci") as fleet:
        manual = (Path(__file__).parents[2] / "docs/dashboard.md").read_text()
        location = re.search("```nginx(.*?)```", manual, re.DOTALL)[1]
        location = location.replace("127.0.0.1:7420/", fleet.address + "/" * strips_the_prefix)
        folders = "".join(f"{kind}_temp_path .;" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
        (tmp_path / "nginx.conf").write_text(f"""
            daemon off; master_process off; pid nginx.pid; events {{}}
            http {{ access_log off; {folders} server {{ listen {proxy}; {location} }} }}
        """)
        fleet.processes["nginx"] = subprocess.Popen(
            ["/usr/sbin/nginx", "-e", "stderr", "-p", tmp_path, "-c", "nginx.conf"]
        )
        eventually("nginx is up", (tmp_path / "nginx.pid").exists)
        asked = []
        stranger.on("request", lambda request: asked.append(request.url))

        fleet.start_agent()
        fleet.submit(test=job(f"echo one; {gate('a')}; echo two; {gate('never')}"))
        stranger.goto(f"http://{proxy}/ci/runs/1")
        sign_in(stranger, fleet.token("operator")["token"])
        stranger.locator("#jobs a").click()
        expect(lines(stranger)).to_have_text(["one"])
        fleet.open_gate("a")
        expect(lines(stranger)).to_have_text(["one", "two"])
        stranger.get_by_role("button", name="Cancel run").click()
        stranger.get_by_role("button", name="Re-run all").click()
        expect(stranger.locator(".trail")).to_contain_text("#2")
        assert [cookie["path"] for cookie in stranger.context.cookies()] == ["/ci"]
        stranger.goto(fleet.link("/agents"))
        expect(stranger).to_have_url(f"http://{proxy}/ci/agents")
        assert [url for url in asked if not url.startswith(f"http://{proxy}/ci/")] == []
