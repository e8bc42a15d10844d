"""The console in Chromium. Arguments: scenario, gateway, a hostile name, the components' folder."""

import os
import re
import sys
from pathlib import Path

from browser import chromium
from playwright.sync_api import expect

SCENARIO, GATEWAY, HOSTILE, COMPONENTS = sys.argv[1:]
PAGES = ["Tenants", "Services", "Filters", "Modules", "Consortia", "Explain", "Changes"]
expect.set_options(timeout=60_000)


def look(name):
    assert page.locator("main img, main script").count() == 0
    for scheme, width in [("dark", 390), ("light", 1200)]:
        page.emulate_media(color_scheme=scheme)
        page.set_viewport_size({"width": width, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= width, name
        if folder := os.environ.get("ORIBI_TEST_PICTURES"):
            path = f"{folder}/{SCENARIO}-{name}-{scheme}.png"
            page.screenshot(path=path, full_page=True, caret="initial")


def follow(text, title=None):
    page.get_by_role("link", name=text, exact=True).first.press("Enter")
    arrive(title or text)


def arrive(title):
    expect(page.get_by_role("heading", level=1, name=title)).to_be_focused()


def press(name):
    page.get_by_role("button", name=name, exact=True).press("Enter")


def field(label):
    return page.get_by_label(label, exact=True)


def see(text):
    expect(page.locator("main")).to_contain_text(text)


def send_traffic_until(pattern):
    for _ in range(300):
        page.request.get(f"{GATEWAY}/notes/1", headers={"X-Okapi-Tenant": "branch"})
        if re.search(pattern, page.inner_text("main")):
            return
        page.wait_for_timeout(100)
    raise AssertionError(f"never saw {pattern}")


def tour():
    for name in reversed(PAGES):
        follow(name)
        look(name)


def empty():
    tour()
    follow("supertenant")
    look("tenant")
    page.goto(f"{GATEWAY}/_/console#/tenants/%3Cb%3E")
    arrive("Not found")
    colour = "getComputedStyle(document.body).backgroundColor"
    light = page.evaluate(colour)
    page.emulate_media(color_scheme="dark")
    assert page.evaluate(colour) != light


def crowded():
    tour()
    press("Next")
    see("21 to 40 of 1,001")
    field("Search tenants").fill("library987")
    follow("library987")


def sign_in():
    arrive("Sign in")
    look("form")
    field("User name").fill("admin")
    field("Password").fill("wrong password")
    press("Sign in")
    see("the password is wrong")
    field("Password").fill("correct horse")
    press("Sign in")
    arrive("Tenants")
    assert page.context.cookies() == []
    field("Id").fill("fresh")
    press("Add")
    arrive("fresh")
    for _ in range(2):
        page.reload()
        arrive("fresh")
    # Other pages of the origin can read the storage, so it must hold no token.
    assert re.fullmatch(r"[\d,]+", page.evaluate("Object.values(sessionStorage)[0]"))
    follow("Changes")
    expect(page.get_by_role("row").nth(1)).to_contain_text(
        re.compile("admin.*Add a tenant.*fresh")
    )
    page.go_back()
    arrive("fresh")
    page.reload()
    arrive("fresh")
    press("Sign out")
    arrive("Sign in")
    page.reload()
    arrive("Sign in")
    field("Token").fill("the-token-of-the-operator")
    press("Use the token")
    arrive("fresh")
    page.reload()
    arrive("fresh")
    press("Sign out")
    assert page.evaluate("localStorage.length + sessionStorage.length") == 0


def edit_service():
    follow("Services")
    field("Name").fill("wiki")
    field("URL").fill("ftp://wiki")
    press("Add")
    see("urls[0]: must be a URL")
    field("URL").fill(Path("wiki-url").read_text())
    press("Add")
    arrive("wiki")
    press("Enable")
    see("Disable for lib")
    for _ in range(3):
        press("Add a route")
    page.get_by_role("button", name="Remove", exact=True).first.press("Enter")
    field("Path").first.fill("/wiki/*")
    field("Prefix to strip").first.fill("/wiki")
    field("Path").last.fill("/edit/{page}")
    field("Methods").last.fill("get, put")
    field("Permissions").last.fill("wiki.edit")
    field("Send it the client's Host").uncheck()
    press("Save")
    see("Saved.")
    field("Add routes from an OpenAPI document").set_input_files("api.yaml")
    press("Save")
    expect(field("Path").last).to_have_value("/pets")
    look("service")


def explain_row(text):
    page.get_by_role("row").filter(has_text=text).get_by_text("Explain").press("Enter")
    arrive("Explain")


def services():
    page.goto(f"{GATEWAY}/_/console/")
    arrive("Tenants")
    edit_service()
    follow("lib")
    field("Prefixes").fill("/lib")
    press("Save the addresses")
    field("Requests in a second").fill("500")
    press("Save the limits")
    expect(page.get_by_text("Saved.")).to_have_count(2)
    assert page.request.get(f"{GATEWAY}/lib/wiki/home").text() == "a page"
    press("Refresh")
    see("GET /wiki/home")
    look("tenant")
    explain_row("GET /notes/7")
    see("403 Access for user 'bob'")
    page.go_back()
    arrive("lib")
    field("Search routes").fill("/edit")
    explain_row("/edit/{page}")
    see("401")
    see("wiki.edit")
    follow("Changes")
    see("Add or replace a service")
    see("Refused with 400")
    look("changes")


def install():
    follow("branch")
    see(HOSTILE)
    field("Modules").fill("loans")
    press("Show the plan")
    see("Nothing has changed yet")
    see("notes-1.0.0")
    look("plan")
    press("Apply the plan")
    see("2 modules")


def enable_filter():
    follow("Filters")
    field("Component").set_input_files(f"{COMPONENTS}/probe.wasm")
    press("Upload")
    see("probe-1.0.0")
    look("filters")
    field("Filter").select_option("oribi-auth")
    press("Review")
    see("Make tokens for any user")
    look("grants")
    page.goto(f"{GATEWAY}/_/console#/tenants/branch/probe")
    arrive("probe")
    field("Version").select_option("1.0.0")
    field("Further grants").fill("store")
    field("pre").fill("version")
    field("secret").fill("hush")
    press("Enable")
    arrive("branch")
    send_traffic_until(r"[1-9][\d.]* calls/s · 0 errors/s · [\d.,]+ (µs|ms) a call")
    look("pipeline")


def shadow_and_roll_back():
    follow("probe-1.0.0", "probe")
    expect(field("secret")).to_have_value("********")
    press("Start the shadow")
    see("differed in 0 of 0")
    while "differed in 0" in page.inner_text("main"):
        send_traffic_until("Shadow")
        press("Refresh")
        arrive("probe")
    look("shadow")
    press("Make 2.0.0 live")
    see("Version 2.0.0 runs")
    press("Roll back to 1.0.0")
    see("Version 1.0.0 runs")


def explain():
    follow("Explain")
    field("Tenant").select_option("lib")
    field("Path").fill("/notes/7")
    for user, text in [("bob", "Missing"), ("ann", "notes.reader → notes.all")]:
        field("User").fill(user)
        press("Explain")
        see(text)
    look("explain")


def work():
    see(HOSTILE)
    install()
    enable_filter()
    shadow_and_roll_back()
    explain()
    for name, text in [("Modules", "Up"), ("Consortia", "notes.get for <b>x</b>")]:
        follow(name)
        see(HOSTILE)
        see(text)
        look(name)


def eureka_tenant():
    follow("other_lib")
    see("app-notes-1.0.0")
    see("/scheduler/timers")
    see("come from Eureka's managers")
    look("tenant")


with chromium() as context:
    page, faults = context.new_page(), []
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.on("console", lambda line: "Policy" in line.text and faults.append(line.text))
    page.on("request", lambda sent: GATEWAY in sent.url or faults.append(sent.url))
    page.goto(f"{GATEWAY}/_/console")
    globals()[SCENARIO]()
    assert faults == [], faults
