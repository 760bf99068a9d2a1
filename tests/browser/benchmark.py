"""Measures the log viewer, with the binary in TOWLINE_TEST_BINARY. docs/dashboard.md has the method."""

import tempfile
from pathlib import Path
from statistics import median

from playwright.sync_api import sync_playwright

from fleet import Fleet, gate, job, launch_chromium
from viewer import line, node_count, open_log

ROUNDS = 15
# Resolves with the page's own clock, after the frame in which `selector` has first matched.
WATCH = """window.painted = (selector) => new Promise((resolve) => {
    const look = () => document.querySelector(selector) ? setTimeout(() => resolve(performance.now())) : wait();
    const wait = () => requestAnimationFrame(look);
    wait();
});
"""


def print_lines(count):
    return f"seq -f '%07.0f {'x' * 91}' {count}"


def tail(page, fleet, run, count):
    page.goto("about:blank")
    page.goto(f"{fleet.url}/jobs/{run['jobs'][0]['id']}", wait_until="commit")
    return page.evaluate("selector => painted(selector)", f".line[data-line='{count}'] .text"), node_count(page)


def cancel(page, fleet, is_streaming):
    script = f"for n in $(seq 200); do {print_lines(10_000)}; sleep 0.01; done" if is_streaming else "echo"
    run = fleet.submit(test=job(f"{script}; {gate('never')}"))
    open_log(page, fleet, run)
    if is_streaming:
        page.evaluate("""async () => {
            while (!(document.querySelector(".line:last-child")?.dataset.line > 500000)) await painted("body");
        }""")
    else:
        line(page, 1).wait_for(state="attached")
    page.evaluate("addEventListener('click', (event) => window.clicked = event.timeStamp)")
    page.evaluate("void (window.shown = painted('#job .status:is(.cancelling, .cancelled)'))")
    page.get_by_role("button", name="Cancel run").click()
    result = page.evaluate("async () => await shown - clicked"), node_count(page)
    fleet.finish(run)
    return result


def report(name, results):
    times, nodes = zip(*results, strict=True)
    print(f"{name}: median {median(times):.0f} ms, {min(times):.0f} to {max(times):.0f}; at most {max(nodes)} nodes")
    return median(times)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, Fleet(Path(scratch)) as fleet, sync_playwright() as playwright:
        fleet.start_agent()
        page = launch_chromium(playwright).new_page(viewport={"width": 1920, "height": 1080})
        page.add_init_script(WATCH)
        page.goto(fleet.link())
        runs = {count: fleet.finish(fleet.submit(test=job(print_lines(count)))) for count in [100, 1_000_000]}
        rounds = [[tail(page, fleet, run, count) for count, run in runs.items()] for _ in range(ROUNDS)]
        short, long = (report(f"tail of {count}", [it[place] for it in rounds]) for place, count in enumerate(runs))
        print(f"ratio: {long / short:.2f}")
        for name, is_streaming in [("cancel, quiet", False), ("cancel, streaming", True)]:
            report(name, [cancel(page, fleet, is_streaming) for _ in range(ROUNDS)])
