"""A browser window that notes whatever goes wrong in it, and reaches only loopback."""

import contextlib
import re
import shutil
import sys

from playwright.sync_api import expect, sync_playwright

complaints = []
expect.set_options(timeout=60_000)

# As on a slow line, a form is answered after its effects show. Signing out waits until the page has refreshed too.
LATE_ANSWERS = """{
    const send = fetch;
    window.fetch = async (address, options) => {
        const answer = await send(address, options);
        if (options?.method) {
            await new Promise((done) => setTimeout(done, address.endsWith("/sign-out") ? 2000 : 300));
        }
        return answer;
    };
}"""


@contextlib.contextmanager
def chromium():
    quiet = ["--disable-background-networking", "--disable-component-update", "--no-proxy-server"]
    only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    path = shutil.which("chromium") or shutil.which("chromium-browser") or sys.exit("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=[*quiet, only_loopback])
    assert complaints == [], complaints


class Window:
    def __init__(self, browser, pictures, **context):
        self.pictures = pictures
        self.page = browser.new_context(**{"viewport": {"width": 1180, "height": 760}, **context}).new_page()
        self.page.set_default_timeout(60_000)
        self.page.add_init_script(LATE_ANSWERS)
        self.page.on("dialog", lambda dialog: dialog.accept())
        self.page.on("pageerror", lambda error: complaints.append(str(error)))
        self.page.on("console", lambda line: "Content Security" in line.text and complaints.append(line.text))
        self.page.on("request", lambda sent: sent.url.startswith("http://127.0.0.1:") or complaints.append(sent.url))

    def press(self, name, within=None):
        (within or self.page).get_by_role("button", name=name, exact=True).first.click()
        # A form is busy until it has its answer, and has left the page if it is going to.
        expect(self.page.locator("form[aria-busy]")).to_have_count(0)

    def follow(self, name):
        self.page.get_by_role("link", name=re.compile(f"^{re.escape(name)}")).first.click()

    def sees(self, text):
        expect(self.page.get_by_text(text).first).to_be_visible()

    def look(self, name):
        self.page.wait_for_load_state()
        overflow = self.page.evaluate("document.documentElement.scrollWidth - innerWidth")
        unnamed = self.page.evaluate(
            """[...document.querySelectorAll('input:not([type=hidden]), select, textarea')]
                .filter(field => !field.labels.length && !field.ariaLabel).length"""
        )
        assert overflow <= 0 and unnamed == 0, (name, overflow, unnamed)
        if self.pictures:
            self.page.screenshot(path=f"{self.pictures}/{name}.png", full_page=True)
