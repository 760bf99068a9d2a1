"""The stages and inner steps of actions on a job's page."""

import json
import shlex

from playwright.sync_api import expect

from fleet import gate, job
from viewer import lines, open_log


def step(name, script, **keys):
    return {"name": name, "run": script, "shell": "bash", **keys}


def composite(*steps):
    return {"using": "composite", "steps": steps}


def write_actions(**actions):
    """A step that writes each action into the folder of its name, with a `main.js` that prints a line."""
    script = "echo written"
    for name, runs in actions.items():
        manifest = shlex.quote(json.dumps({"name": name, "description": name, "runs": runs}))
        script += f"; mkdir {name}; echo {manifest} >{name}/action.yml; echo 'console.log(\"node\")' >{name}/main.js"
    return {"name": "Write", "run": script}


def rows(page):
    return page.locator("#steps a[data-row] .clip")


def headings(page):
    return page.locator("#log .step .name")


def test_inner_steps_appear_below_their_action_as_they_run(page, fleet):
    fleet.start_agent()
    write = write_actions(
        tool={"using": "node20", "main": "main.js", "post": "main.js"},
        inner=composite(step("Wait", f"echo waiting; {gate('a')}")),
        outer=composite({"name": "Tool", "uses": "./tool"}, {"name": "Inner", "uses": "./inner"}, step("Quiet", ":")),
    )
    open_log(
        page, fleet, fleet.submit(test=job(write, {"name": "Outer", "uses": "./outer"}, step("Last", "echo last")))
    )
    expect(rows(page)).to_have_text(["Write", "Outer", "Tool", "Inner", "Wait", "Last"])
    edges = [row.bounding_box()["x"] for row in rows(page).all()]
    assert edges[0] == edges[1] == edges[5] < edges[2] == edges[3] < edges[4]
    expect(page.locator("#log .step").last).to_contain_text("Outer › Inner › Wait running")

    fleet.open_gate("a")
    names = ["Write", "Outer", "Tool", "Inner", "Wait", "Quiet", "Last", "Post Outer", "Post Tool"]
    expect(rows(page)).to_have_text(names)
    # `Quiet` begins at the same line as `Last`, and has the higher index.
    expect(headings(page)).to_have_text(names)

    page.locator("#log .step button").nth(1).click()
    expect(headings(page)).to_have_text(["Write", "Outer", "Last", "Post Outer", "Post Tool"])
    expect(lines(page)).not_to_contain_text(["waiting"])
    page.locator("#steps").get_by_role("link", name="Wait").click()
    expect(headings(page)).to_have_text(names)


def test_a_failed_job_opens_at_the_innermost_step_that_failed_it(page, fleet):
    fleet.start_agent()
    failing = "seq 200; echo '::error::the cause'; seq 200; exit 1"
    write = write_actions(
        allowed=composite(step("Try", "echo 'error: of no weight'; exit 1")),
        inner=composite(
            step("Build", failing), step("Tidy", "echo 'error: later'; seq 200; exit 1", **{"if": "always()"})
        ),
        outer=composite({"uses": "./allowed", "continue-on-error": True}, {"name": "Inner", "uses": "./inner"}),
    )
    open_log(page, fleet, fleet.finish(fleet.submit(test=job(write, {"name": "Outer", "uses": "./outer"}))))
    expect(page.locator("#log .target .text")).to_have_text("Error: the cause")
    expect(page.locator("#log .target")).to_be_in_viewport()
    page.get_by_role("link", name="Summary").click()
    expect(page.locator("#summary li", has_text="the cause")).to_contain_text("Outer › Inner › Build")
