"""Fills a fleet with a made-up day's work, and saves every page light, dark and narrow in the folder that is named."""

import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from fleet import Fleet, Project, eventually, gate, job, launch_chromium

CI = r"""
name: CI
on: {push: {branches-ignore: [docs/**]}, pull_request: {}}
jobs:
  lint:
    runs-on: linux
    rules: [{name: not a draft, if: '!github.event.pull_request.draft'}]
    steps: [{name: Check the format, run: sleep 0.4}]
  build:
    runs-on: linux
    outputs: {version: '${{ steps.build.outputs.version }}'}
    steps:
      - {id: build, run: 'sleep 0.$((RANDOM % 9)); seq 400000 >harbour; echo version=2.14.0 >>$GITHUB_OUTPUT'}
      - {uses: actions/upload-artifact@v4, with: {name: harbour-linux-x64, path: harbour}}
  test:
    needs: build
    runs-on: linux
    strategy: {fail-fast: false, matrix: {database: [sqlite, postgres]}}
    rules: [{name: has workflows, run: 'true'}]
    init: [{run: echo Installed rust 1.95.0}]
    env: {TITLE: '${{ github.event.head_commit.message }}', DATABASE: '${{ matrix.database }}'}
    steps:
      - uses: actions/checkout@v4
      - name: Compile
        run: |
          echo ::group::Download the crates; seq -f 'Downloaded %g of 140' 140; echo ::endgroup::
          for crate in 'serde v1.0.228' 'tokio v1.48.0' 'sqlx v0.9.1' 'harbour-ledger v2.14.0' 'harbour v2.14.0'; do
            printf '\e[1;32m   Compiling\e[0m %s\n' "$crate"; sleep 0.1
          done
          echo '::warning file=src/berths.rs,line=88::unused variable: `draught`'
      - name: Run the tests
        run: |
          echo 'running 7 tests'
          for name in berths::{are_assigned,keep_their_order} invoices::{add_up,carry_vat} tides::{rise,fall}; do
            printf 'test %s ... \e[32mok\e[0m\n' $name; sleep 0.1
          done
          printf '### Tests\n\n| suite | passed |\n|-|-|\n| `berths` | 2 |\n| `tides` | 2 |\n' >>$GITHUB_STEP_SUMMARY
          case "$TITLE $DATABASE" in
            Cache*) until [ -e "$OUT/never" ]; do sleep 1; done;;
            Round*postgres)
              printf 'test invoices::round_half_even ... \e[31mFAILED\e[0m\n\n'
              echo '::error file=src/invoices.rs,line=212::assertion `left == right` failed'
              printf '  left: 1024.51\n right: 1024.50\n\ntest result: \e[31mFAILED\e[0m. 6 passed; 1 failed\n'
              exit 101;;
          esac
    hooks: {cleanup: [{run: echo Dropped the test database}]}
  deploy:
    needs: [lint, test]
    if: github.ref == 'refs/heads/main'
    runs-on: linux
    steps: [{name: Deploy to staging, run: sleep 0.5}]
"""
RELEASE = """
name: Release
on:
  schedule: [{cron: '30 2 * * 1-5', timezone: Europe/Oslo}]
  workflow_dispatch:
    inputs:
      version: {description: The version to publish, required: true}
      channel: {type: choice, options: [beta, stable], default: beta}
      dry-run: {type: boolean, description: Build it and publish nothing, default: true}
jobs: {publish: {runs-on: linux, steps: [{run: 'true'}]}}
"""
PUSHES = [
    ("Assign berths by draught", "main"),
    ("Update the tide tables for 2027", "main"),
    ("Explain the pilotage fees", "docs/fees"),
    ("Bump tokio from 1.47.1 to 1.48.0", "dependencies/cargo/tokio-1.48.0"),
    ("Keep a vessel's call sign when it changes its flag", "main"),
    ("Round invoices to the nearest cent", "invoice-rounding"),
]
LOOKS = {
    "light": {"color_scheme": "light", "viewport": {"width": 1280, "height": 760}},
    "dark": {"color_scheme": "dark", "viewport": {"width": 1280, "height": 760}},
    "narrow": {"color_scheme": "light", "viewport": {"width": 390, "height": 800}, "is_mobile": True},
}


def fill(fleet):
    """Returns the pages that there are then."""
    fleet.start_agent("spare")
    fleet.kill("spare")
    fleet.start_agent("build-01", "--slots", "2")
    fleet.start_agent("build-02", "--slots", "2", "--label", "large")
    project = Project(fleet, "acme/harbour", ci=CI, release=RELEASE)
    Project(fleet, "acme/website", release=RELEASE)
    failed = [fleet.finish(run) for push in PUSHES for run in project.push(*push)][-1]
    project.pull_request_from_fork("Fix a typo in the README", 41)
    fleet.submit("Train the forecast", train=job(gate("never"), **{"runs-on": "gpu"}))
    [running] = project.push("Cache the harbour's opening hours", "cache-hours")
    eventually("its tests run", lambda: "build-0" in str(fleet.api(f"runs/{running['id']}")["jobs"][3]["agent"]))
    fleet.api("secrets/DEPLOY_KEY", {"value": "not a real one", "repo": project.name}, "PUT")
    fleet.api("variables/REGION", {"value": "eu-north-1"}, "PUT")
    fleet.api("tokens", {"name": "workers", "role": "agent"})
    broken = next(job["id"] for job in failed["jobs"] if job["status"] == "failed")
    return {
        "runs": "/",
        "run": f"/runs/{failed['id']}",
        "run-running": f"/runs/{running['id']}",
        "run-fork": f"/runs/{failed['number'] + 1}",
        "job": f"/jobs/{broken}",
        "summary": f"/jobs/{broken}?tab=summary",
        "agents": "/agents",
        "repos": "/repos",
        "repo": f"/repos/{project.name}",
        "start": f"/start?repo={project.name}&path=release.yml",
        "secrets": "/secrets",
        "tokens": "/tokens",
        "missing": "/runs/999",
    }


def save(browser, fleet, pages, folder):
    for look, options in LOOKS.items():
        with browser.new_context(**options) as context:
            page = context.new_page()
            page.goto(fleet.url)
            page.screenshot(path=folder / f"sign-in-{look}.png")
            page.goto(fleet.link())
            for name, path in pages.items():
                page.goto(fleet.url + path, wait_until="networkidle")
                page.screenshot(path=folder / f"{name}-{look}.png", full_page=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, Fleet(Path(scratch)) as fleet, sync_playwright() as playwright:
        browser, folder = launch_chromium(playwright), Path(sys.argv[1])
        save(browser, fleet, {f"empty-{name}": f"/{name}" for name in ["runs", "agents", "repos", "secrets"]}, folder)
        save(browser, fleet, fill(fleet), folder)
