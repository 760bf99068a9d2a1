"""Coding-agent tasks in the dashboard."""

import re

from playwright.sync_api import expect

from fleet import Project, gate


def test_a_task_is_started_watched_resumed_and_forked(fleet, page):
    fleet.use_stand_in()
    fleet.start_agent()
    Project(fleet, "app")
    page.get_by_role("link", name="Start a task").click()
    first = "remember one; say '**Bold** <img src=x>'; call a 'ls <b>' 'the result'"
    page.get_by_label("Prompt").fill(f"{first}; {gate('go')}; touch new; finish Done")
    page.get_by_role("button", name="Start the task").click()

    expect(page.locator(".said strong")).to_have_text("Bold")
    expect(page.locator(".said")).to_have_text("Bold <img src=x>")
    expect(page.locator(".call summary")).to_contain_text("Bashls <b>")
    expect(page.locator(".call pre")).to_be_hidden()
    page.locator(".call summary").click()
    fleet.open_gate("go")
    expect(page.locator("#job")).to_contain_text("Pushed to towline-")
    expect(page.locator(".call pre")).to_be_visible()
    expect(page.locator("#conversation .facts")).to_contain_text("$0.25")

    for button, word, earlier in [("Resume", "two", "one"), ("Fork", "three", "one two")]:
        page.get_by_label("Next prompt").fill(f'remember {word}; finish "After $earlier"')
        page.get_by_role("button", name=button).click()
        expect(page.locator(".said").last).to_have_text(f"After {earlier}")
    expect(page.get_by_role("link", name="Forked from an earlier job")).to_be_visible()
    assert [run["trigger"] for run in fleet.api("runs")["items"]] == ["fork", "web", "web"]
    page.get_by_role("link", name="Log", exact=True).click()
    expect(page).to_have_url(re.compile("tab=log"))
    page.locator("#log .line a").first.click()
    expect(page).to_have_url(re.compile("tab=log&attempt=1#L1$"))


def test_a_long_conversation_is_followed_and_has_pages(fleet, page):
    fleet.use_stand_in()
    fleet.start_agent()
    run = fleet.api("tasks", {"prompt": f"say 0; {gate('go')}; for n in $(seq 250); do say $n; done; finish End"})
    page.goto(f"{fleet.url}/jobs/{run['jobs'][0]['id']}")
    expect(page.locator(".said")).to_have_text("0")
    fleet.open_gate("go")
    expect(page.locator(".said", has_text="End")).to_be_in_viewport()
    expect(page.locator("#messages > li")).to_have_count(200)
    page.get_by_role("link", name="Earlier messages").click()
    expect(page.locator(".said").first).to_have_text("0")
    expect(page.locator(".said").last).to_have_text("52")
