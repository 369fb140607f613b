// Runs the editor's own client for editing.rs. Each line in is a call of one client, and each line out what came of it.

import { stdin, stdout } from "node:process";
import { createInterface } from "node:readline";

import { Client } from "../../../control-server/dashboard/assets/client.js";
import { apply, between } from "../../../control-server/dashboard/assets/operations.js";

const pages = new Map();

function pageOf(id) {
    const page = { sent: [], shown: "" };
    page.client = new Client(id, (message) => page.sent.push(message), (change) => (page.shown = apply(page.shown, change)));
    return pages.set(id, page).get(id);
}

for await (const line of createInterface({ input: stdin })) {
    const [id, call, ...values] = JSON.parse(line);
    const page = pages.get(id) ?? pageOf(id);
    if (call === "input") {
        const [text, caret] = values;
        page.client.type(between(page.shown, text, caret), caret % 3 === 0);
        page.shown = text;
    } else if (call === "takeBack") {
        page.shown = apply(page.shown, page.client.takeBack(...values) ?? []);
    } else {
        page.client[call](...values);
    }
    const { text, isSaved, refusal, cursors } = page.client;
    const cursorsFit = [...cursors.values()].every(({ anchor, head }) => Math.max(anchor, head) <= text.length);
    const isSound = text === page.shown && refusal === null && cursorsFit;
    stdout.write(`${JSON.stringify({ sent: page.sent.splice(0), text, isSaved, isSound })}\n`);
}
