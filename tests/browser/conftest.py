import pytest
from playwright.sync_api import expect, sync_playwright

from fleet import DEADLINE, Fleet, launch_chromium

expect.set_options(timeout=DEADLINE * 1000)


@pytest.fixture(scope="session")
def browser():
    with sync_playwright() as playwright, launch_chromium(playwright) as browser:
        yield browser


@pytest.fixture
def fleet(tmp_path):
    with Fleet(tmp_path) as fleet:
        yield fleet


@pytest.fixture
def stranger(browser):
    """A page that has not signed in. A script's error or a breach of the content security policy fails its test."""
    with browser.new_context(viewport={"width": 1280, "height": 800}) as context:
        context.set_default_timeout(DEADLINE * 1000)
        faults = []
        context.on("weberror", lambda error: faults.append(error.error.stack))
        context.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        yield context.new_page()
        assert faults == []


@pytest.fixture
def page(stranger, fleet):
    """Signed in as an admin."""
    stranger.goto(fleet.link())
    return stranger
