"""Agents, repositories, secrets and tokens."""

from playwright.sync_api import expect

from fleet import Project, gate, job


def test_an_agent_shows_its_jobs_and_is_drained(page, fleet):
    page.get_by_role("link", name="Agents").click()
    fleet.start_agent("first", "--label", "gpu", "--slots", "2")
    first = fleet.submit(build=job(gate("a")))

    def cell(name):
        return page.locator(f"#agents td[data-name='{name}']")

    expect(cell("Current job")).to_contain_text("#1 build")
    expect(cell("Slots")).to_have_text("1 of 2")
    page.get_by_role("button", name="Drain").click()
    expect(cell("Status")).to_have_text("Draining")

    second = fleet.submit(lint=job("true"))
    fleet.open_gate("a")
    fleet.finish(first)
    expect(cell("Last job")).to_contain_text("#1 build")
    expect(page.locator("#queue")).to_contain_text("1 waiting")
    page.get_by_role("button", name="Resume").click()
    assert fleet.finish(second)["status"] == "success"
    expect(page.locator(".chart .bars a")).to_have_count(2)


def test_agents_that_are_there_come_before_newer_ones_that_have_gone(page, fleet):
    for name in ["old", "gone"]:
        fleet.start_agent(name)
    fleet.kill("gone")
    page.goto(f"{fleet.url}/agents?limit=1")
    expect(page.locator("#agents .titled a")).to_have_text("old")
    page.get_by_role("link", name="Next page").click()
    expect(page.locator("#agents .titled a")).to_have_text("gone")


def test_a_repository_is_added_and_shows_deliveries_schedules_and_its_badge(page, fleet):
    workflow = "on: {push: {branches: [main]}, schedule: [{cron: '0 0 29 2 *'}]}\n"
    project = Project(fleet, "acme/app", ci=workflow + "jobs: {test: {runs-on: linux, steps: [{run: 'true'}]}}")
    page.goto(f"{fleet.url}/repos")
    page.get_by_text("Add a repository").click()
    page.get_by_label("Name").fill("copy")
    page.get_by_label("Address").fill(str(project.folder))
    page.get_by_role("button", name="Add the repository").click()
    expect(page.get_by_role("dialog")).to_contain_text(f"{fleet.url}/webhooks/copy")
    page.get_by_role("button", name="Done").click()
    expect(page.locator("#repos li")).to_have_count(2)

    page.get_by_role("link", name="acme/app").click()
    expect(page.locator("#schedules")).to_contain_text("0 0 29 2 *")
    project.push("Elsewhere", "other")
    expect(page.locator("#deliveries li")).to_contain_text("other")
    page.get_by_role("button", name="Replay").click()
    expect(page.locator("#deliveries li .status")).to_have_text(["Ignored", "Ignored"])
    page.get_by_role("button", name="Make it public").click()
    expect(page.locator("#repo")).to_contain_text(f"![build]({fleet.url}/badges/acme/app.svg)")
    assert page.locator("#repo img").evaluate("image => image.naturalWidth") > 0


def test_a_secret_is_set_never_shown_and_deleted(page, fleet):
    fleet.start_agent()
    page.goto(f"{fleet.url}/secrets")
    page.get_by_text("Set a secret").click()
    page.get_by_label("Name").first.fill("KEY")
    page.get_by_label("Value").first.fill("hush-hush")
    page.get_by_role("button", name="Save the secret").click()
    expect(page.locator("#secrets tbody tr")).to_contain_text("KEY")
    assert "hush" not in page.content()
    run = fleet.submit(test=job('test "$KEY" = hush-hush', env={"KEY": "${{ secrets.KEY }}"}))
    assert fleet.finish(run)["status"] == "success"

    page.once("dialog", lambda question: question.accept())
    page.get_by_role("button", name="Delete").click()
    expect(page.locator("#secrets")).to_contain_text("towline secret set")


def test_a_token_is_shown_once_and_a_refusal_in_words(page, fleet):
    page.goto(f"{fleet.url}/tokens")
    page.get_by_text("Make a token").click()
    page.get_by_label("Name").fill("x" * 2_000)
    page.get_by_role("button", name="Make the token").click()
    expect(page.get_by_role("alert")).to_contain_text("name")

    page.get_by_label("Name").fill("wall screen")
    page.get_by_role("button", name="Make the token").click()
    expect(page.get_by_role("dialog")).to_contain_text("towline_")
    token = page.get_by_role("dialog").locator("code").inner_text()
    assert fleet.text("/api/v1/runs", headers={"Authorization": f"Bearer {token}"})
    page.get_by_role("button", name="Done").click()
    expect(page.locator("#tokens")).to_contain_text("wall screen")
    assert token not in page.content()
