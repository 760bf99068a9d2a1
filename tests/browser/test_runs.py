"""The list of runs, and what is done with one."""

import tarfile

from playwright.sync_api import expect

from fleet import Project, gate, job
from viewer import lines, open_log

ON_ALL = "on: [push, pull_request]\njobs: {test: {runs-on: linux, steps: [{run: 'true'}]}}"


def test_the_list_is_live_and_its_filters_are_in_the_address(page, fleet):
    expect(page.locator("#runs code")).to_contain_text("towline submit")
    project = Project(fleet, "app", ci=ON_ALL)
    [run] = project.push("Mend the pump")
    rows = page.locator("#runs li")
    expect(rows).to_contain_text(["Queued"])
    for part in ["Mend the pump", "Push by dev", "main", run["sha"][:7]]:
        expect(rows).to_contain_text(part)
    fleet.start_agent()
    project.push("Paint the hull", "paint")
    expect(rows.locator(".status")).to_have_text(["Success", "Success"])

    page.keyboard.press("/")
    page.keyboard.type("paint\n")
    expect(page).to_have_url(f"{fleet.url}/?ref=paint")
    expect(rows).to_contain_text("Paint the hull")
    page.get_by_label("Any status").select_option("failed")
    expect(page).to_have_url(f"{fleet.url}/?status=failed&ref=paint")
    expect(rows).to_have_count(0)
    page.go_back()
    expect(page.get_by_label("Any status")).to_have_value("")
    page.get_by_role("link", name="Clear").click()
    expect(page).to_have_url(f"{fleet.url}/")
    page.wait_for_load_state()
    for key in ["j", "j", "Enter"]:
        page.keyboard.press(key)
    expect(page.locator("h1")).to_have_text("Mend the pump")


def test_cancel_while_a_log_streams_and_run_again(page, fleet):
    fleet.start_agent()
    script = 'for n in $(seq 100000); do [ -e "$OUT/calm" ] && break; seq 1000; sleep 0.01; done; echo calm'
    run = fleet.submit(test=job(script))
    open_log(page, fleet, run)
    expect(lines(page).first).to_be_attached()
    page.get_by_role("button", name="Cancel run").click()
    expect(page.locator("#job .status")).to_have_text("Cancelled")

    fleet.open_gate("calm")
    page.get_by_role("button", name="Re-run all").click()
    expect(page.locator("#run .heading .status")).to_have_text("Success")
    again = fleet.api("runs/2")
    assert (page.url, again["rerunOf"], fleet.log(again)) == (f"{fleet.url}/runs/{again['id']}", run["id"], "calm\n")


def test_a_run_says_why_jobs_wait_or_were_skipped_and_runs_the_failed_again(page, fleet):
    run = fleet.submit(good=job("true"), bad=job('test -e "$OUT/mended"'), last=job("true", needs=["good", "bad"]))
    page.goto(f"{fleet.url}/runs/{run['number']}")
    jobs = page.locator("#jobs li")
    expect(jobs.first).to_contain_text(f"Waiting: {run['jobs'][0]['waitingReason']}")
    expect(page.locator("#graph .edge")).to_have_count(2)
    fleet.start_agent()
    expect(jobs.last).to_contain_text("Skipped: ")
    expect(jobs.first.locator(".track rect")).to_have_class(["waited", "worked"])

    fleet.open_gate("mended")
    page.get_by_role("button", name="Re-run failed").click()
    expect(page.locator("#run .heading .status")).to_have_text("Success")
    expect(jobs.first).to_contain_text("Taken over from an earlier run")


def test_a_line_of_the_graph_passes_no_box(page, fleet):
    needs = {"a": [], "b": [], "c": ["b"], "d": ["c", "b"], "e": ["a", "d"]}
    fleet.submit(**{name: job("true", needs=needed) for name, needed in needs.items()})
    page.goto(f"{fleet.url}/runs/1")
    # From b to d there is none of its own, and that from a to e has a part for each column.
    expect(page.locator("#graph .edge")).to_have_count(6)
    edges, boxes = ([it.bounding_box() for it in page.locator(f"#graph .{kind}").all()] for kind in ["edge", "box"])

    def overlap(one, other, start, size):
        return min(one[start] + one[size], other[start] + other[size]) - max(one[start], other[start])

    assert not [
        (edge, box)
        for edge in edges
        for box in boxes
        if overlap(edge, box, "x", "width") > 20 and overlap(edge, box, "y", "height") >= 0
    ]


def test_a_large_run_names_its_failed_jobs_first(page, fleet):
    fleet.start_agent()
    strategy = {"fail-fast": False, "matrix": {"shard": list(range(9))}}
    fleet.finish(fleet.submit(test=job("test ${{ matrix.shard }} != 7", strategy=strategy)))
    page.goto(f"{fleet.url}/runs/1")
    expect(page.locator("#failures")).to_have_text("1 of 9 jobs failed: test (7)")


def test_an_artifact_is_downloaded(page, fleet):
    fleet.start_agent()
    upload = {"uses": "actions/upload-artifact@v4", "with": {"name": "Bericht für März", "path": "a.txt"}}
    page.goto(f"{fleet.url}/runs/{fleet.submit(test=job('echo text >a.txt', upload))['id']}")
    with page.expect_download() as download:
        page.get_by_role("link", name="Bericht für März").click()
    assert download.value.suggested_filename == "Bericht für März.tar.gz"
    with tarfile.open(download.value.path()) as archive:
        assert archive.extractfile("a.txt").read() == b"text\n"


def test_a_fork_is_approved(page, fleet):
    fleet.start_agent()
    [run] = Project(fleet, "app", ci=ON_ALL).pull_request_from_fork("A fix", 1)
    page.goto(f"{fleet.url}/runs/{run['id']}")
    expect(page.locator("#run .heading .status")).to_have_text("Pending")
    page.get_by_role("button", name="Approve").click()
    expect(page.locator("#run .heading .status")).to_have_text("Success")


def test_a_workflow_is_started_from_a_form_of_its_inputs(page, fleet):
    fleet.start_agent()
    release = """
        on:
          workflow_dispatch:
            inputs:
              version: {required: true}
              count: {type: number, default: 1}
              spare: {type: number}
              channel: {type: choice, options: [beta, stable]}
              dry: {type: boolean, default: true}
        jobs:
          test:
            runs-on: linux
            env: {ALL: '${{ inputs.version }} ${{ inputs.count }} ${{ inputs.channel }} ${{ inputs.dry }}'}
            steps: [{run: echo "$ALL"}]
    """
    Project(fleet, "app", ci=ON_ALL, release=release).git("branch", "topic")
    page.reload()
    page.get_by_role("link", name="Start a workflow").click()
    page.wait_for_url("**/start")
    page.get_by_label("Workflow").select_option("release.yml")
    page.wait_for_url("**/*path=release.yml")
    page.get_by_label("version").fill("$(1.0)")
    page.get_by_label("channel").select_option("stable")
    page.get_by_label("dry").uncheck()
    page.get_by_label("count").fill("")
    # A branch that is typed last is shown before anything starts, and the inputs stay.
    page.get_by_label("Branch, tag or commit").fill("topic")
    page.get_by_role("button", name="Start the run").click()
    page.wait_for_url("**/*ref=topic*")
    expect(page.get_by_label("count")).to_have_value("")
    page.get_by_label("count").fill("1")
    page.get_by_role("button", name="Start the run").click()
    expect(page.locator("#inputs")).to_contain_text("version$(1.0)")
    expect(page.locator("#run .heading .status")).to_have_text("Success")
    run = fleet.api("runs/1")
    assert (run["trigger"], run["ref"], fleet.log(run)) == ("web", "refs/heads/topic", "$(1.0) 1 stable false\n")


def test_a_job_shows_its_rows_and_its_summary(page, fleet):
    fleet.start_agent()
    script = f"""
        {gate("a")}; echo answer=42 >>$GITHUB_OUTPUT; echo '**All** well' >>$GITHUB_STEP_SUMMARY
        echo '::warning file=a.rs,line=3::Mind the gap'
    """
    keys = {
        "rules": [{"name": "is ready", "run": "true"}],
        "init": [{"run": "true"}],
        "hooks": {"cleanup": [{"run": "true"}]},
        "outputs": {"answer": "${{ steps.work.outputs.answer }}"},
    }
    open_log(page, fleet, fleet.submit(test=job({"id": "work", "name": "Work", "run": script}, **keys)), "?tab=summary")
    fleet.open_gate("a")
    for part in ["Mind the gap", "a.rs:3", "All well", "answer42", "is ready", "Bare metal", "Attempt 1 on first"]:
        expect(page.locator("#summary")).to_contain_text(part)
    page.get_by_role("link", name="Log", exact=True).click()
    expect(page.locator("#steps a .clip")).to_have_text(["init:0", "Work", "hook:cleanup"])
    expect(page.locator("#steps a .quiet")).to_contain_text(["s", "s", "s"])
