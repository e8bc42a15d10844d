"""Chromium runs a cell in JupyterLab. The argument is its URL, with its token."""

import sys

from browser import chromium
from playwright.sync_api import expect

expect.set_options(timeout=120_000)

with chromium() as context:
    page, sockets = context.new_page(), []
    page.on("websocket", lambda socket: sockets.append(socket.url))
    page.goto(sys.argv[1])
    page.locator('.jp-LauncherCard[data-category="Notebook"]').first.click()
    expect(page.locator("#jp-main-statusbar")).to_contain_text("| Idle")
    page.locator(".jp-Notebook .cm-content").fill("print(6 * 7_000)")
    page.keyboard.press("Shift+Enter")
    expect(page.locator(".jp-OutputArea-output")).to_have_text("42000")

    gateway = sys.argv[1].split("/")[2]
    assert any(url.startswith(f"ws://{gateway}/api/kernels/") for url in sockets)
