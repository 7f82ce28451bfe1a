"""Tests the status page and stored HTML in Chromium.

Usage: browser.py URL, with a running gateway's token in CLOAK_TOKEN.
"""

import json
import os
import re
import shutil
import sys
import urllib.request

from playwright.sync_api import expect, sync_playwright

URL = sys.argv[1]
TOKEN = os.environ["CLOAK_TOKEN"]
AUTHORIZATION = {"Authorization": f"Bearer {TOKEN}"}
PATIENCE_MS = 60_000
ABOVE_ZERO = re.compile(r"[1-9]")
HOSTILE = '<p id="mark">inert</p><script>mark.textContent = "ran"</script>'


def call(method, path, body=None, content_type="application/json"):
    headers = {**AUTHORIZATION, "Content-Type": content_type}
    request = urllib.request.Request(URL + path, body, headers, method=method)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(request, timeout=PATIENCE_MS / 1000) as reply:
        return reply.read()


def sign_in(page, token):
    page.get_by_label("Token").fill(token)
    page.get_by_role("button").click()


def the_page_is_locked_until_it_gets_a_token(page):
    page.goto(f"{URL}/status")
    expect(page.locator("#health")).to_have_text("locked")
    sign_in(page, "not-a-token-of-this-gateway")
    expect(page.locator("#refused")).to_contain_text("unknown")
    expect(page.locator("main")).to_be_hidden()
    sign_in(page, TOKEN)
    expect(page.locator("#health")).to_have_text("serving")
    assert TOKEN not in page.url


def the_page_follows_the_load(page):
    expect(page.locator("#client-rate")).to_have_text("0")
    expect(page.locator("#bucket-rate")).to_have_text(ABOVE_ZERO)
    puts = [{"op": "put", "key": str(key), "value": "x"} for key in range(50)]
    call("POST", "/v1/default", json.dumps({"operations": puts}).encode())
    expect(page.locator("#objects")).to_have_text("50")
    # The line starts on the floor, at 100, and some point of it has left it.
    risen = re.compile(r",\d\d?(\.\d+)?( |$)")
    expect(page.locator("#client-chart polyline")).to_have_attribute("points", risen)
    assert not re.search(r"NaN|undefined|Infinity", page.locator("body").inner_text())


def the_page_fits_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.locator("html").evaluate("html => html.scrollWidth") <= 360


def trouble_is_shown_as_text_and_passes(page):
    stalled = json.loads(call("GET", "/status.json"))
    stalled.update(health="stalled", cause=HOSTILE)
    page.route("**/status.json", lambda route: route.fulfill(json=stalled))
    expect(page.locator("#cause")).to_have_text(HOSTILE)
    page.route("**/status.json", lambda route: route.abort())
    expect(page.locator("#health")).to_have_text("unreachable")
    page.unroute_all(behavior="wait")
    expect(page.locator("#health")).to_have_text("serving")
    expect(page.locator("#cause")).to_be_hidden()


def stored_html_runs_no_script(page):
    call("PUT", "/v1/default/page.html", HOSTILE.encode(), "text/html")
    page.set_extra_http_headers(AUTHORIZATION)
    page.goto(f"{URL}/v1/default/page.html")
    expect(page.locator("#mark")).to_have_text("inert")
    # Without the gateway's headers the same page does run, so the check above can fail.
    page.route(
        "**/bare", lambda route: route.fulfill(body=HOSTILE, content_type="text/html")
    )
    page.goto(f"{URL}/bare")
    expect(page.locator("#mark")).to_have_text("ran")


def main():
    chromium = shutil.which("chromium") or sys.exit("chromium is not on PATH")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=["--disable-quic"]
        )
        page = browser.new_page()
        page.set_default_timeout(PATIENCE_MS)
        requested, errors = [], []
        page.on("request", lambda request: requested.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        for test in [
            the_page_is_locked_until_it_gets_a_token,
            the_page_follows_the_load,
            the_page_fits_a_phone,
            trouble_is_shown_as_text_and_passes,
            stored_html_runs_no_script,
        ]:
            test(page)
            print("ok", test.__name__)
        assert not errors, errors
        assert all(url.startswith(f"{URL}/") for url in requested), requested


main()
