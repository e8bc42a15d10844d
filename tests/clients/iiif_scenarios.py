"""Denied, log in, image shown, log out, denied. Arguments: a scenario, the page, the gateway."""

import sys
from contextlib import contextmanager, suppress

from browser import chromium
from playwright.sync_api import Error

scenario, origin, gateway = sys.argv[1:]
DENIED = "text=This image is restricted"
IS_SHOWN = "count => [...document.images].filter(image => image.naturalWidth > 0).length === count"
LOADS = """url => new Promise(resolve => {
  Object.assign(new Image(), { onload: () => resolve(true), onerror: () => resolve(false), src: url });
})"""


def opened_by(page, button):
    with page.context.expect_page() as opening:
        page.get_by_role("button", name=button).click()
    return opening.value


@contextmanager
def closing(tab):
    """Runs an action that makes the tab close itself, and waits until it has closed.

    The tab may be gone before Playwright hears that the action was delivered, and Playwright
    then raises an error. If the action really failed, the wait for the close times out.
    """
    with tab.expect_event("close"), suppress(Error):
        yield


def agree_by_keyboard(tab):
    tab.wait_for_selector("text=I agree")
    tab.keyboard.press("Tab")
    with closing(tab):
        tab.keyboard.down("Enter")


def log_in_at_provider(tab):
    tab.fill("[name=login]", "curator")
    tab.fill("[name=password]", "any")
    tab.get_by_role("button", name="Sign-in").click()
    consent = tab.get_by_role("button", name="Continue")
    consent.wait_for()
    with closing(tab):
        consent.click(no_wait_after=True)


def react_client(page, log_in):
    asset = f"{gateway}/iiif/museum/1/secret"
    page.goto(f"{origin}/?info={asset}/info.json")
    page.wait_for_selector(DENIED)
    assert not page.evaluate(LOADS, f"{asset}/full/90,/0/default.jpg")
    log_in(opened_by(page, "Log in"))
    page.wait_for_function(IS_SHOWN, arg=1)
    opened_by(page, "Log out").wait_for_selector("text=You are logged out")
    page.reload()
    page.wait_for_selector(DENIED)
    assert not page.evaluate(LOADS, f"{asset}/full/max/0/default.jpg?again")


def third_party_cookies_blocked(page):
    """From another site the cookie does not arrive, and the viewer is told so."""
    page.goto(origin.replace("127.0.0.1", "localhost"))
    session = page.context.new_cdp_session(page)
    session.send("Network.enable")
    restriction = {"enableThirdPartyCookieRestriction": True}
    session.send(
        "Network.setCookieControls",
        restriction
        | {
            "disableThirdPartyCookieMetadata": True,
            "disableThirdPartyCookieHeuristics": True,
        },
    )
    page.reload()
    services, viewer = f"{gateway}/auth/v2/museum", page.evaluate("location.origin")
    tab = page.context.new_page()
    tab.goto(f"{services}/terms?origin={viewer}")
    # The answer may close the tab during the click, as in `closing`.
    with tab.expect_response("**/gesture"), suppress(Error):
        tab.click("text=I agree", no_wait_after=True)
    message = page.evaluate(
        """url => new Promise(resolve => {
          onmessage = event => resolve(event.data);
          document.body.append(Object.assign(document.createElement('iframe'), { src: url }));
        })""",
        f"{services}/token?origin={viewer}&messageId=%3C/script%3E%22%E2%80%A8",
    )
    assert (message.get("profile"), message["messageId"]) == (
        "missingAspect",
        '</script>"\u2028',
    ), message


def mirador(page):
    asset = f"{gateway}/iiif/museum/2/secret"
    service = {
        "@id": asset,
        "@context": "http://iiif.io/api/image/2/context.json",
        "profile": "http://iiif.io/api/image/2/level1.json",
    }
    image = {
        "@id": f"{asset}/full/full/0/default.jpg",
        "@type": "dctypes:Image",
        "service": service,
    }
    painting = {
        "@type": "oa:Annotation",
        "motivation": "sc:painting",
        "on": f"{origin}/canvas",
        "resource": image,
    }
    canvas = {
        "@id": f"{origin}/canvas",
        "@type": "sc:Canvas",
        "width": 256,
        "height": 256,
        "images": [painting],
    }
    manifest = {
        "@context": "http://iiif.io/api/presentation/2/context.json",
        "@id": f"{origin}/manifest",
        "@type": "sc:Manifest",
        "label": "A secret",
        "sequences": [{"@type": "sc:Sequence", "canvases": [canvas]}],
    }
    page.route(manifest["@id"], lambda route: route.fulfill(json=manifest))

    def is_info(status):
        return lambda answer: (
            answer.url == f"{asset}/info.json" and answer.status == status
        )

    page.goto(origin)
    with page.expect_response(is_info(401)):
        page.evaluate(
            "id => void Mirador.viewer({ id: 'viewer', windows: [{ manifestId: id }] })",
            manifest["@id"],
        )
    page.get_by_text("Continue").click()
    assert not page.evaluate(LOADS, image["@id"] + "?before")
    with page.expect_response(is_info(200)):
        page.get_by_role("button", name="I agree").click()
    page.get_by_role("button", name="The museum").wait_for()
    assert page.evaluate(LOADS, image["@id"])
    opened_by(page, "The museum").wait_for_selector("text=You are logged out")
    assert not page.evaluate(LOADS, image["@id"] + "?again")


def demo(page):
    page.goto(f"{gateway}/museum/viewer")
    page.wait_for_selector(DENIED)
    page.wait_for_function(IS_SHOWN, arg=1)
    agree_by_keyboard(opened_by(page, "Log in"))
    page.wait_for_function(IS_SHOWN, arg=2)
    tab = opened_by(page, "Log out")
    with closing(tab):
        tab.click("#close", no_wait_after=True)
    page.wait_for_selector(DENIED)


with chromium() as context:
    if scenario == "clickthrough":
        react_client(context.new_page(), agree_by_keyboard)
        third_party_cookies_blocked(context.new_page())
    elif scenario == "oidc":
        react_client(context.new_page(), log_in_at_provider)
    else:
        {"mirador": mirador, "demo": demo}[scenario](context.new_page())
