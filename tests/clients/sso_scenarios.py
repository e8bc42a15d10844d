"""Chromium signs in to Gitea through oribi-sso and Keycloak. Arguments: the tenant's URL, a password."""

import sys

from browser import chromium
from playwright.sync_api import expect

SITE, PASSWORD = sys.argv[1:]
expect.set_options(timeout=60_000)


def log_in(page, name):
    page.locator("#username").fill(name)
    page.locator("#password").fill(PASSWORD)
    page.locator("#kc-login").click()


with chromium() as context:
    page = context.new_page()
    # The repository is private, so Gitea shows it only if it has been told who the user is.
    page.goto(f"{SITE}/ann/notes?tab=readme")
    log_in(page, "ann")
    expect(page.locator("body")).to_contain_text("Pushed through the gateway")
    assert page.url == f"{SITE}/ann/notes?tab=readme"

    # The provider's tokens last three seconds, so the form is sent with a renewed session.
    page.goto(f"{SITE}/repo/create")
    page.wait_for_timeout(4000)
    page.locator("#repo_name").fill("second")
    page.get_by_role("button", name="Create Repository").click()
    page.wait_for_url(f"{SITE}/ann/second")
    assert page.goto(f"{SITE}/-/admin").status == 403
    expect(page.locator("body")).to_contain_text("git.admin")

    page.goto(f"{SITE}/oribi-sso/logout")
    expect(page.get_by_role("heading")).to_have_text("Signed out")
    # Keycloak asks for a password again, since its session has ended too.
    page.get_by_role("link", name="Sign in").click()
    log_in(page, "bob")
    expect(page.get_by_role("heading")).to_have_text("No access")
