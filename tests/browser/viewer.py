"""Reads the log viewer as its reader sees it."""


def open_log(page, fleet, run, suffix=""):
    page.goto(f"{fleet.url}/jobs/{run['jobs'][0]['id']}{suffix}")


def line(page, number):
    return page.locator(f"#log .line[data-line='{number}'] .text")


def lines(page):
    """Those that are drawn."""
    return page.locator("#log .line .text")


def scroll(page, distance):
    page.locator("#log .scroll").hover()
    page.mouse.wheel(0, distance)


def node_count(page):
    return page.evaluate("""() => {
        const walker = document.createTreeWalker(document);
        let count = 0;
        while (walker.nextNode()) count++;
        return count;
    }""")
