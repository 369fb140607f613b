"""Two people in the editor, in Chromium. Arguments: the share's address, two sessions' cookies, a folder for pictures.

What only the test's Rust side can do is asked for on standard output, and done when a line comes back.
"""

import json
import sys
import zipfile

from playwright.sync_api import expect
from windows import Window, chromium

share, sessions = sys.argv[1], sys.argv[2:4]
pictures = sys.argv[4] if len(sys.argv) > 4 else None


def ask(*words):
    print(json.dumps(words), flush=True)
    assert sys.stdin.readline()


class Writer(Window):
    def __init__(self, browser, cookies, **context):
        super().__init__(browser, pictures, **context)
        pairs = [pair.split("=", 1) for pair in cookies.split("; ")]
        self.page.context.add_cookies(
            [{"name": name, "value": value, "url": share + "/../.."} for name, value in pairs]
        )
        self.page.goto(f"{share}/files")
        self.area = self.page.locator("#text")

    def stands(self, words):
        expect(self.page.locator("#saved")).to_have_text(words)

    def go_after(self, words):
        self.area.focus()
        self.area.evaluate(
            "(area, words) => area.selectionStart = area.selectionEnd = area.value.indexOf(words) + words.length", words
        )

    def before_cursor(self):
        return self.area.evaluate("area => area.value.slice(0, area.selectionStart)")

    def menu(self, label):
        self.page.locator("summary", has_text=label).click()
        return self.page.locator(".menu[open]")


def both_show(writers, paragraph):
    for writer in writers:
        expect(writer.area).to_have_value(f"# Kelp\n\n{paragraph}\n")
        writer.stands("Saved")


def type_together(ada, bo):
    ada.go_after("Kelp forests")
    bo.go_after("feed urchins")
    for index, keys in enumerate(zip(", tall as oaks,", " and sea snails", strict=True)):
        if index == 5:
            ask("dropbox", "cold coasts", "cold rocky coasts")
        ada.page.keyboard.type(keys[0], delay=60)
        bo.page.keyboard.type(keys[1], delay=60)
    text = "Kelp forests, tall as oaks, shelter fish and feed urchins and sea snails along cold rocky coasts."
    both_show([ada, bo], text)
    ask("clouds hold", "paper.md", f"# Kelp\r\n\r\n{text}\r\n")
    assert ada.before_cursor().endswith("oaks,") and bo.before_cursor().endswith("snails")
    for _ in "snails":
        bo.page.keyboard.press("Shift+ArrowLeft")
    expect(ada.page.locator(".selected")).to_have_text("snails")
    expect(bo.page.locator(".caret")).to_have_attribute("data-name", "Ada")
    ada.look("editor")
    bo.look("editor-phone")
    return text


def compose_and_undo(ada, bo, text):
    ada.page.wait_for_timeout(1100)
    ada.go_after("fish")
    method = ada.page.context.new_cdp_session(ada.page)
    method.send("Input.imeSetComposition", {"text": "さかな", "selectionStart": 3, "selectionEnd": 3})
    bo.go_after("Kelp\n\n")
    bo.page.keyboard.insert_text("👩‍🔬 ")
    bo.stands("Saved")
    method.send("Input.insertText", {"text": "魚"})
    both_show([ada, bo], "👩‍🔬 " + text.replace("fish", "fish魚"))
    ada.page.keyboard.press("Control+z")
    both_show([ada, bo], "👩‍🔬 " + text)
    ada.page.keyboard.press("Control+Shift+z")
    bo.page.keyboard.press("Control+z")
    text = text.replace("fish", "fish魚")
    both_show([ada, bo], text)
    ada.area.evaluate("area => area.setSelectionRange(2, 6)")
    ada.page.keyboard.press("Control+c")
    ada.go_after("coasts.")
    ada.page.keyboard.press("Control+v")
    both_show([ada, bo], text + "Kelp")
    return text + "Kelp"


def type_through_a_crash(ada, bo, text):
    ask("kill")
    ada.stands("Saved, offline")
    ada.page.keyboard.type(" sways.")
    bo.go_after("Kelp\n\n")
    bo.page.keyboard.type("Giant ")
    bo.stands("Not saved")
    bo.look("editor-offline")
    ask("restart")
    both_show([ada, bo], f"Giant {text} sways.")
    return f"Giant {text} sways."


def lock_and_move(ada, bo, text):
    ada.press("Lock")
    bo.sees("Ada has locked this file.")
    expect(bo.area).not_to_be_editable()
    ada.press("Unlock")
    expect(bo.area).to_be_editable()
    ada.follow("Close")
    menu = ada.menu("paper.md")
    menu.get_by_label("Rename, or move").fill("drafts/kelp.md")
    ada.look("files-menu")
    ada.press("Move", menu)
    expect(bo.page.locator("#path")).to_have_text("drafts/kelp.md")
    bo.page.keyboard.type("green ")
    ask("clouds hold", "drafts/kelp.md", f"# Kelp\r\n\r\n{text.replace('Giant ', 'Giant green ')}\r\n")


def arrange_and_snapshot(ada):
    ada.follow("drafts")
    menu = ada.menu("Add")
    menu.get_by_label("Files from").set_input_files([{"name": "a&b.csv", "mimeType": "text/csv", "buffer": b"1,2\n"}])
    ada.look("files-add")
    ada.press("Upload", menu)
    ask("clouds hold", "drafts/a&b.csv", "1,2\n")
    ada.sees("Uploaded")
    ada.follow("Snapshots")
    ada.page.get_by_label("Name the present state").fill("First <draft>")
    ada.press("Make a snapshot")
    ada.page.get_by_label("Who it is for").fill("The journal")
    ada.press("Make a token")
    ada.sees("Send them this token.")
    ada.look("snapshots")
    with ada.page.expect_download() as download:
        ada.follow("Zip")
    assert zipfile.ZipFile(download.value.path()).read("drafts/a&b.csv") == b"1,2\n"

    ada.follow("Files")
    ada.press("Delete", ada.menu("drafts"))
    ada.sees("No files here")
    menu = ada.menu("Add")
    menu.get_by_label("New text file").fill("to do #1.md")
    ada.press("Create", menu)
    ada.stands("Saved")
    ada.area.fill("dive\n")
    ask("clouds hold", "to do #1.md", "dive\n")
    for link in ["Snapshots", "Compare", "to do #1.md"]:
        ada.follow(link)
    expect(ada.page.locator(".text ins")).to_have_text("dive\n")
    ada.look("snapshot-changes")
    ada.follow("Browse")
    ada.follow("drafts")
    ada.look("snapshot-files")
    ada.press("Restore")
    ask("clouds hold", "drafts/a&b.csv", "1,2\n")


with chromium() as browser:
    first = Writer(browser, sessions[0])
    second = Writer(browser, sessions[1], viewport={"width": 375, "height": 720}, color_scheme="dark")
    for writer in (first, second):
        writer.follow("paper.md")
        writer.stands("Saved")
        expect(writer.area).to_be_editable()
    paragraph = compose_and_undo(first, second, type_together(first, second))
    lock_and_move(first, second, type_through_a_crash(first, second, paragraph))
    arrange_and_snapshot(first)
