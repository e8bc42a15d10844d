"""The system's Chromium, which can reach loopback only."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

ONLY_LOOPBACK = (
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"
)


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=[ONLY_LOOPBACK]
        )
        context = browser.new_context()
        context.set_default_timeout(60_000)
        try:
            yield context
        except Exception as error:
            for page in context.pages:
                error.add_note(f"{page.url} showed: {page.inner_text('body')}")
            raise
        browser.close()
