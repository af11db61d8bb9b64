"""Headless Chromium, watched for console errors and for requests that leave the page's own server."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
# Nothing but loopback resolves, so that the browser's own services call nobody either.
FLAGS = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"]


@contextmanager
def opened(url, width=1280, height=900):
    """Yields the page. Its `problems` are the errors and the outside requests so far."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)
        page = browser.new_page(viewport={"width": width, "height": height})
        page.set_default_timeout(90_000)
        problems = page.problems = []
        page.on("console", lambda message: message.type in ("error", "warning") and problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("request", lambda request: request.url.startswith((url, "data:")) or problems.append(request.url))
        page.goto(url)
        yield page
        browser.close()


def plotted(page, side, ticks):
    """Waits until that side's first plot has drawn a line past this many ticks, and returns its last tick."""
    page.wait_for_selector(f"#{side} .plot .js-line", state="attached")
    last = f"Number(document.querySelector('#{side}').dataset.tick)"
    while not (tick := page.evaluate(last) or 0) > ticks:
        page.evaluate("new Promise(requestAnimationFrame)")
    return tick
