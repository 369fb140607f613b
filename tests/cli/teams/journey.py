"""A new server as its first users meet it. Arguments: the first link, the emulators, a folder for pictures."""

import json
import re
import sys
import time
import urllib.error
import urllib.parse
import urllib.request

from playwright.sync_api import expect
from windows import Window, chromium

first_link, clouds = sys.argv[1], json.loads(sys.argv[2])
pictures = sys.argv[3] if len(sys.argv) > 3 else None

DRAFT = "# Kelp\n\nWe dive on {}.\n\nThe water is {}.\n"
NASTY = '<img src=x onerror="window.ran=1">'
SCRIPTED = "<svg xmlns='http://www.w3.org/2000/svg'><script>localStorage.ran=1</script></svg>"


class Member(Window):
    def __init__(self, browser, name, cloud=None, title=None, **context):
        super().__init__(browser, pictures, **context)
        self.name, self.cloud, self.title = name, cloud, title

    def file(self, method, path, text=None):
        query = urllib.parse.urlencode({"user": self.name, "path": f"/Kelp/{path}".rstrip("/")})
        address = f"{clouds[self.cloud]['origin'].replace('https', 'http')}/_emulator/file?{query}"
        request = urllib.request.Request(address, method=method, data=text and text.encode())
        try:
            return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).read().decode()
        except urllib.error.HTTPError:
            assert method == "GET"

    def gets(self, path, text):
        deadline = time.monotonic() + 60
        while (held := self.file("GET", path)) != text:
            assert time.monotonic() < deadline, (self.name, path, held)
            time.sleep(0.1)

    def join(self, link, pictured):
        look = self.look if pictured else lambda _: None
        self.page.goto(link)
        look("invitation")
        self.press(f"Continue with {self.title}")
        self.page.get_by_label("Your name").fill(self.name)
        self.press("Allow")
        self.sees("Which folder should hold the share?")
        look("connect-folder")
        self.press("Continue")
        self.sees("Nothing will be deleted.")
        look("connect-preview")


def set_up(admin):
    admin.page.goto(first_link)
    admin.look("welcome")
    # By keyboard alone: the link that skips, the brand, the field.
    for key in ["Tab", "Tab", "Tab", *"Root", "Enter"]:
        admin.page.keyboard.press(key)
    admin.sees("Set up the clouds first.")
    admin.look("home-empty")
    admin.follow("Set up the clouds")
    admin.look("setup-empty")
    for kind in ["dropbox", "onedrive"]:
        card = admin.page.locator(f"#app-{kind}")
        expect(card.get_by_label("Redirect address")).to_have_value(re.compile(f"/oauth/{kind}$"))
        card.get_by_label("App id").fill("emulated-app")
        card.get_by_label("App secret").fill("emulated-secret")
        card.get_by_text("Use an emulator instead").click()
        card.get_by_label("Its address").fill(clouds[kind]["origin"])
        card.get_by_label("ca.pem").fill(clouds[kind]["authority"])
        admin.press("Save", card)
        expect(card.get_by_text("Ready")).to_be_visible()
    admin.follow("Shares")
    admin.page.get_by_label("Name of the team").fill("Ocean <b>lab")
    admin.press("Create the team")
    admin.page.get_by_label("Name of the shared folder").fill("Kelp")
    admin.page.evaluate("onpagehide = () => sessionStorage.busy = document.querySelectorAll('[aria-busy]').length; 0")
    admin.press("Create the share")
    admin.sees("No folder is connected")
    assert admin.page.evaluate("sessionStorage.busy") == "1", "a second press could have made a second share"
    return admin.page.url


def tour(member, share, suffix, is_operator):
    origin = share.split("/shares/")[0]
    names = ["files", "activity", "history", "snapshots", "conflicts", "problems", "connect"]
    pages = {name: f"{share}/{name}" for name in names}
    pages |= {"overview": share, "home": origin, "account": f"{origin}/account"}
    if is_operator:
        pages |= {name: f"{origin}/operations/{name}" for name in ["queue", "plots", "clouds", "audit", "setup"]}
        pages["network"] = f"{origin}/operations"
    for name, address in pages.items():
        assert member.page.goto(address).ok, address
        member.look(f"{name}-{suffix}")
    member.page.goto(share)
    member.follow("Ocean <b>lab")
    member.sees("Leave")
    member.look(f"team-{suffix}")
    member.page.goto(share)


def invite(admin):
    link = admin.page.locator("#invite .revealed input")
    old = link.input_value()
    admin.press("Make an invitation link")
    expect(link).not_to_have_value(old)
    return link.input_value()


def edit_at_once(share, edits):
    for member, _ in edits:
        member.page.goto(share)
        expect(member.page.locator("#replicas").get_by_text("Up to date")).to_have_count(2)
    for member, _ in edits:
        member.press("Pause")
        member.sees("Paused")
    for member, text in edits:
        member.file("PUT", "Draft.md", text)
    for member, _ in edits:
        member.press("Resume")


def names_and_contents_stay_text(ada, share):
    ada.file("PUT", f"{NASTY}.html", NASTY)
    ada.file("PUT", "picture.svg", SCRIPTED)
    ada.page.goto(f"{share}/problems")
    for name, text in [(f"{NASTY}.html", NASTY), ("picture.svg", SCRIPTED)]:
        ada.follow("Files")
        ada.follow(name)
        expect(ada.page.locator("#text")).to_have_value(text)
        assert ada.page.evaluate("window.ran") is None
        ada.follow("History")
        expect(ada.page.locator(".text")).to_have_text(text)
        assert ada.page.evaluate("window.ran") is None
        address = ada.page.get_by_role("link", name="Download").evaluate("link => link.href")
        with ada.page.expect_download():
            ada.page.evaluate("address => location.assign(address)", address)
        assert ada.page.evaluate("localStorage.ran") is None


def journey(browser):
    admin, ada = Member(browser, "Root"), Member(browser, "Ada", "dropbox", "Dropbox")
    phone = {"viewport": {"width": 375, "height": 720}, "color_scheme": "dark"}
    bo = Member(browser, "Bo", "onedrive", "OneDrive", **phone)
    share = set_up(admin)
    tour(admin, share, "empty", True)

    ada.file("PUT", "Draft.md", DRAFT.format("Monday", "cold"))
    ada.join(invite(admin), True)
    ada.sees("will be shared with the whole team")
    ada.press("Start syncing")
    # The page was never loaded again, and what was shown only once is still there.
    admin.page.evaluate("window.loadedOnce = true")
    admin.sees("Draft.md")
    expect(admin.page.locator("#invite .revealed input")).to_have_value(re.compile("/join/"))
    bo.join(invite(admin), False)
    assert admin.page.evaluate("window.loadedOnce")
    bo.sees("will be copied into your folder")
    bo.press("Start syncing")
    bo.gets("Draft.md", DRAFT.format("Monday", "cold"))

    edit_at_once(share, [(ada, DRAFT.format("Tuesday", "cold")), (bo, DRAFT.format("Monday", "clear"))])
    for member in [ada, bo]:
        member.gets("Draft.md", DRAFT.format("Tuesday", "clear"))
    admin.sees("merged")

    edit_at_once(share, [(ada, DRAFT.format("Friday", "clear")), (bo, DRAFT.format("Sunday", "clear"))])
    for member in [ada, bo]:
        member.follow("Conflicts")
        expect(member.page.locator(".side mark")).to_have_count(2)
        assert sorted(member.page.locator(".side mark").all_inner_texts()) == ["Friday", "Sunday"]
        member.look(f"conflict-{member.name}")
    ada.press("Keep Bo’s words")
    bo.sees("No conflicts")
    ada.gets("Draft.md", DRAFT.format("Sunday", "clear"))

    ada.follow("Files")
    ada.follow("Draft.md")
    ada.follow("History")
    ada.page.locator(".versions a", has_text="merged").last.click()
    expect(ada.page.locator(".text ins")).to_have_text(re.compile("^(Tuesday|clear)$"))
    ada.look("versions")
    ada.press("Restore this version")
    bo.gets("Draft.md", DRAFT.format("Tuesday", "clear"))

    names_and_contents_stay_text(ada, share)
    bo.page.goto(share)
    bo.file("DELETE", "")
    bo.sees("is gone")
    tour(bo, share, "phone", False)
    bo.press("Fill it again from the others")
    bo.gets("Draft.md", DRAFT.format("Tuesday", "clear"))
    admin.page.set_viewport_size(phone["viewport"])
    tour(admin, share, "narrow", True)

    bo.follow("Bo")
    bo.press("Sign out")
    bo.sees("There is no password.")
    bo.look("sign-in")
    bo.press("Sign in with OneDrive")
    bo.press("Bo")
    bo.sees("Kelp")


with chromium() as started:
    journey(started)
