"""The log viewer."""

import re

from playwright.sync_api import expect

from fleet import eventually, gate, job
from viewer import line, lines, node_count, open_log, scroll


def numbers(first, last):
    return [str(number) for number in range(first, last + 1)]


def test_a_live_log_loses_and_repeats_nothing_across_a_restart(page, fleet):
    fleet.start_agent()
    script = f'seq 5; printf 6; {gate("a")}; echo; seq 7 12; touch "$OUT/written"; {gate("b")}; seq 13 18'
    run = fleet.submit(test=job(script))
    eventually("it has begun", lambda: fleet.log(run).endswith("6"))
    open_log(page, fleet, run)
    expect(lines(page)).to_have_text(numbers(1, 6))
    page.evaluate("window.isTheSamePage = true")

    fleet.kill("orchestrator")
    expect(page.locator("#offline")).to_be_visible()
    fleet.open_gate("a")
    eventually("it has written on", (fleet.folder / "out/written").exists)
    fleet.start_orchestrator()
    expect(lines(page)).to_have_text(numbers(1, 12))
    expect(page.locator("#offline")).to_be_hidden()
    fleet.open_gate("b")
    expect(page.locator("#job .status")).to_have_text("Success")
    expect(lines(page)).to_have_text(numbers(1, 18))
    assert page.evaluate("window.isTheSamePage")


def test_a_million_lines_are_followed_searched_and_linked_with_few_nodes(page, fleet):
    fleet.start_agent()
    run = fleet.submit(test=job(f"{gate('a')}; seq 1000000"))
    open_log(page, fleet, run)
    fleet.open_gate("a")
    expect(line(page, 1_000_000)).to_be_in_viewport()
    assert node_count(page) < 5_000

    page.reload()
    expect(line(page, 1_000_000)).to_be_in_viewport()
    page.keyboard.press("/")
    page.keyboard.type("55555")
    expect(page.locator("#log output")).to_have_text("1 of 19")
    expect(line(page, 55_555).locator("mark")).to_be_in_viewport()
    page.keyboard.press("Shift+Enter")
    expect(line(page, 955_555).locator("mark")).to_be_in_viewport()
    page.keyboard.type("x")
    expect(page.locator("#log output")).to_have_text("No match")

    page.goto(fleet.url)
    open_log(page, fleet, run, "#L500000")
    expect(page.locator("#log .target .text")).to_have_text("500000")
    expect(line(page, 500_000)).to_be_in_viewport()
    # The wheel still moves by lines, where a pixel of the scroll bar stands for many.
    scroll(page, 22 * 30)
    expect(line(page, 500_030)).to_be_in_viewport()
    page.locator("#log .scroll").focus()
    page.keyboard.press("Home")
    expect(line(page, 1)).to_be_in_viewport()
    page.keyboard.press("End")
    expect(line(page, 1_000_000)).to_be_in_viewport()
    assert node_count(page) < 5_000


def test_scrolling_up_stops_following(page, fleet):
    fleet.start_agent()
    run = fleet.submit(test=job(f"seq 300; {gate('a')}; seq 301 900", f"{gate('b')}; echo 901"))
    open_log(page, fleet, run)
    expect(line(page, 300)).to_be_in_viewport()
    scroll(page, -22 * 100)
    expect(line(page, 190)).to_be_in_viewport()
    expect(page.locator("#follow")).to_have_attribute("aria-pressed", "false")

    fleet.open_gate("a")
    expect(page.locator("#steps a").first).to_contain_text("success")
    expect(line(page, 190)).to_be_in_viewport()
    page.keyboard.press("f")
    expect(line(page, 900)).to_be_in_viewport()
    fleet.open_gate("b")
    expect(line(page, 901)).to_be_in_viewport()


def test_what_is_being_read_stays_while_its_group_ends_and_the_log_goes_on(page, fleet):
    fleet.start_agent()
    bursts = "for n in $(seq 150); do seq 150; sleep 0.06; done"
    run = fleet.submit(test=job(f"echo ::group::Long; seq 300; {gate('a')}; echo ::endgroup::; {bursts}"))
    open_log(page, fleet, run)
    expect(line(page, 301)).to_be_in_viewport()
    scroll(page, -22 * 100)
    expect(line(page, 190)).to_be_in_viewport()
    drawn = line(page, 190).element_handle()
    fleet.open_gate("a")
    expect(page.locator("#log")).to_have_attribute("data-state", "done")
    expect(line(page, 190)).to_be_in_viewport()
    assert drawn.evaluate("text => text.isConnected")


def test_a_selection_stops_following_and_keeps_what_scrolls_out_of_view(page, fleet):
    fleet.start_agent()
    open_log(page, fleet, fleet.submit(test=job(f"seq 3000; {gate('never')}")))
    line(page, 2_995).dblclick()
    expect(page.locator("#follow")).to_have_attribute("aria-pressed", "false")
    scroll(page, -22 * 200)
    expect(line(page, 2_790)).to_be_in_viewport()
    line(page, 2_790).click(modifiers=["Shift"], position={"x": 1, "y": 10})
    assert page.evaluate("String(getSelection())").split()[:205] == numbers(2_790, 2_994)
    scroll(page, -22 * 2_000)
    expect(page.get_by_role("alert")).to_contain_text("At most 1,000 rows")


def test_a_search_finds_what_comes_later_and_far_to_the_right(page, fleet):
    fleet.start_agent()
    script = f"echo hay; {gate('a')}; printf '%3000s\\n' needle; {gate('b')}; echo needle"
    open_log(page, fleet, fleet.submit(test=job(script)))
    expect(lines(page)).to_have_text(["hay"])
    page.get_by_label("Search the log").fill("needle")
    expect(page.locator("#log output")).to_have_text("No match")
    fleet.open_gate("a")
    expect(page.locator("#log mark")).to_be_in_viewport()
    fleet.open_gate("b")
    expect(page.locator("#log output")).to_have_text("1 of 2")


def test_colours_progress_groups_times_links_and_the_raw_log(page, fleet):
    fleet.start_agent()
    script = rf"""
        printf 'plain \e[1;31mred\e[0m \e[38;2;1;2;3mtrue\e[0m\e[2K\n'
        echo ::group::Setting up; echo inside; echo ::endgroup::
        printf '10%%\r20%%\r'; {gate("a")}; printf '100%%\r\n'
    """
    run = fleet.submit(test=job(script))
    open_log(page, fleet, run)
    expect(lines(page)).to_have_text(["plain red true", "Setting up", "20%"])
    expect(line(page, 1).get_by_text("red")).to_have_css("color", "rgb(198, 47, 58)")
    expect(line(page, 1).get_by_text("true")).to_have_css("color", "rgb(1, 2, 3)")
    fleet.open_gate("a")
    page.get_by_role("button", name="Setting up").last.click()
    expect(lines(page)).to_have_text(["plain red true", "Setting up", "inside", "100%"])

    number = page.get_by_label("Line 3")
    shown_time = "link => getComputedStyle(link, '::after').content"
    assert number.evaluate(shown_time) == "none"
    page.keyboard.press("t")
    assert re.fullmatch(r'"\d\d:\d\d:\d\d"', number.evaluate(shown_time))

    # The link opens the group that hides its line.
    number.click()
    page.reload()
    expect(page.locator("#log .target .text")).to_have_text("inside")
    with page.expect_download() as download:
        page.get_by_label("Raw log").click()
    assert download.value.path().read_bytes().decode() == fleet.log(run)


def test_a_failed_job_opens_at_its_first_error(page, fleet):
    fleet.start_agent()
    failing = "seq 500; echo ::group::Build; echo 'error: the first'; echo ::endgroup::; seq 500; echo error: 2; exit 1"
    allowed = {"run": "echo 'error: of no weight'; exit 1", "continue-on-error": True}
    run = fleet.submit(test=job(allowed, failing, {"run": "seq 500", "if": "always()"}))
    open_log(page, fleet, fleet.finish(run))
    expect(page.locator("#log .target .text")).to_have_text("error: the first")
    expect(page.locator("#log .target")).to_be_in_viewport()
    page.locator("#steps a").first.click()
    expect(line(page, 1)).to_be_in_viewport()


def test_the_older_form_of_a_command_shows_as_the_newer_does(page, fleet):
    fleet.start_agent()
    commands = ["##[group]Build", "inside", "##[endgroup]", "##[warning file=a;line=1]b%3Bc", "##[error]d%5D", "end"]
    open_log(page, fleet, fleet.finish(fleet.submit(test=job("printf '%s\\n' '" + "' '".join(commands) + "'; exit 1"))))
    expect(lines(page)).to_have_text(["Build", "Warning: b;c", "Error: d]", "end"])
    expect(page.locator("#log .target .text")).to_have_text("Error: d]")


def test_a_retry_replaces_the_log_and_the_earlier_attempt_stays(page, fleet):
    fleet.start_agent()
    script = f'if mkdir "$OUT/tried" 2>/dev/null; then echo one; echo two; {gate("a")}; exit 1; fi; echo again'
    run, linked = fleet.submit(test=job(script, retry=2)), page.context.new_page()
    for tab in [page, linked]:
        open_log(tab, fleet, run)
        expect(lines(tab)).to_have_text(["one", "two"])
    linked.get_by_label("Line 2").click()
    fleet.open_gate("a")
    expect(lines(page)).to_have_text(["again"])
    expect(linked.locator("#job")).to_contain_text("This is attempt 1 of 2")
    expect(linked.locator("#log .target .text")).to_have_text("two")
    page.get_by_role("link", name="Summary").click()
    page.get_by_role("link", name="Attempt 1 on first").click()
    expect(lines(page)).to_have_text(["one", "two"])


def test_ten_tabs_each_show_their_own_job_over_one_socket(page, fleet):
    fleet.start_agent("first", "--slots", "2")
    runs = {name: fleet.submit(test=job(f"echo {name}1; {gate('a')}; echo {name}2")) for name in "AB"}
    tabs, sockets = [(page.context.new_page(), name) for name in "AB" * 5], []
    for tab, name in tabs:
        tab.on("websocket", lambda socket: sockets.append(socket))
        open_log(tab, fleet, runs[name])
        expect(lines(tab)).to_have_text([f"{name}1"])
    fleet.open_gate("a")
    for tab, name in tabs:
        expect(lines(tab)).to_have_text([f"{name}1", f"{name}2"])
    assert len(sockets) == 10
