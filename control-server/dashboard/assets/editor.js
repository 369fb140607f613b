// The editor's page: a text area, the socket, and saying how things stand.

import { Client } from "./client.js";
import { Mirror, colourOf } from "./cursors.js";
import { between, changesOf, endOf, moved } from "./operations.js";

/** @typedef {import("./operations.js").Operation} Operation */

const REDIAL_MS = [200, 500, 1000, 2000];
/** The server says something at least every 10 s, so after this the connection is dead. */
const SILENCE_MS = 25_000;
const UNDO_JOINS_MS = 1000;
const CURSOR_MS = 100;
const TEXT_UNITS_MAX = 8 << 20;
/** Past this many changes, setting the whole text is quicker. */
const CHANGES_IN_PLACE_MAX = 20;

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const area = /** @type {HTMLTextAreaElement} */ (byId("text"));
const { share = "", file = "" } = byId("editor").dataset;
const mirror = new Mirror(byId("mirror"));

/** A text area would turn a lone carriage return into a line end. @param {string} text */
const shown = (text) => text.replaceAll("\r", "␍");

/** @type {WebSocket | null} */
let socket = null;
/** @type {(() => void)[] | null} What has happened while an input method is at work, which any change would break off. */
let postponed = null;
let [isFrameDue, isCursorDue, typedAt, composingSince, failures] = [false, true, 0, 0, 0];

const id = crypto.getRandomValues(new Uint32Array(4)).join("-");
const send = (/** @type {object} */ message) => socket?.readyState === WebSocket.OPEN && socket.send(JSON.stringify(message));
const client = new Client(id, send, showChange);

/** @param {Operation} operation */
function showChange(operation) {
    const { selectionStart, selectionEnd, selectionDirection } = area;
    const changes = [...changesOf(operation)].reverse();
    if (changes.length > CHANGES_IN_PLACE_MAX) {
        area.value = shown(client.text);
    } else {
        changes.forEach(({ start, end, text }) => area.setRangeText(shown(text), start, end));
    }
    area.setSelectionRange(moved(selectionStart, operation), moved(selectionEnd, operation), selectionDirection);
}

/** @returns {[string, string]} a tone and a few words */
function standing() {
    if (client.isSaved) {
        return client.epoch === null ? ["plain", "Opening…"] : client.isReady ? ["good", "Saved"] : ["warn", "Saved, offline"];
    }
    return client.isReady && client.state?.may_edit ? ["busy", "Saving…"] : ["bad", "Not saved"];
}

function advice() {
    const { state, refusal, isSaved, isReady, epoch } = client;
    if (refusal) {
        return `This file cannot be edited here: ${refusal}.${isSaved ? "" : " Copy what you have typed before you leave."}`;
    } else if (!isReady) {
        return epoch === null ? "" : "There is no connection. You can go on typing: keep this page open, and it is merged on return.";
    } else if (state?.locked_by && !state.holds_lock) {
        return `${state.locked_by} has locked this file.${isSaved ? "" : " Keep this page open, and your typing is saved when the lock ends."}`;
    } else if (state?.is_deleted) {
        return `This file has been deleted.${state.may_edit ? " Typing brings it back." : ""}`;
    }
    return state?.trouble ? `It is saved on the server, but cannot go to the clouds yet: ${state.trouble}.` : "";
}

function showState() {
    const [[tone, words], { state }] = [standing(), client];
    Object.assign(byId("saved"), { className: `badge ${tone}`, textContent: words });
    const note = advice();
    Object.assign(byId("advice"), { hidden: !note, textContent: note });
    const people = [...client.cursors].map(([guest, { name }]) => {
        return Object.assign(document.createElement("bdi"), { className: `person ${colourOf(guest)}`, textContent: name });
    });
    byId("people").replaceChildren(...people);
    if (client.refusal || state) {
        area.readOnly = Boolean(client.refusal) || !state?.may_edit;
    }
    if (state) {
        byId("path").textContent = state.path;
        byId("history").setAttribute("href", `${share}/history?${new URLSearchParams({ path: state.path })}`);
        Object.assign(byId("lock"), { hidden: !state.may_edit || state.is_deleted, textContent: state.holds_lock ? "Unlock" : "Lock" });
    }
}

function redraw() {
    showState();
    if (!isFrameDue) {
        isFrameDue = true;
        requestAnimationFrame(() => {
            isFrameDue = false;
            mirror.follow(area.value);
            mirror.draw(client.cursors);
        });
    }
}

/** @param {() => void} act */
function whenFree(act) {
    if (postponed) {
        postponed.push(act);
    } else {
        act();
        redraw();
    }
}

function connect() {
    const address = new URL(`${share}/live?file=${file}`, location.href);
    address.protocol = address.protocol.replace("http", "ws");
    const own = new WebSocket(address);
    let silence = setTimeout(drop, SILENCE_MS);
    function drop() {
        own.onopen = own.onmessage = own.onclose = null;
        own.close();
        clearTimeout(silence);
        whenFree(() => {
            socket = null;
            client.disconnected();
            if (!client.refusal) {
                setTimeout(connect, REDIAL_MS[Math.min(failures++, REDIAL_MS.length - 1)]);
            }
        });
    }
    own.onclose = drop;
    own.onopen = () =>
        whenFree(() => {
            socket = own;
            client.connected();
        });
    own.onmessage = ({ data }) => {
        clearTimeout(silence);
        silence = setTimeout(drop, SILENCE_MS);
        const message = JSON.parse(data);
        if (message.type === "ready") {
            [failures, isCursorDue] = [0, true];
        }
        whenFree(() => client.hear(message));
    };
}

function takeTyping() {
    const [old, caret] = [shown(client.text), area.selectionEnd];
    const operation = between(old, area.value, caret);
    // These would make the file binary, or cannot be sent.
    const unfit = /[\0\ud800-\udfff]/gu;
    if (area.value.length > Math.max(TEXT_UNITS_MAX, old.length)) {
        area.value = old;
        alert("The editor holds at most 8 million characters.");
    } else if (operation.some((part) => typeof part === "string" && unfit.test(part))) {
        area.value = area.value.replace(unfit, "\ufffd");
        area.setSelectionRange(caret, caret);
        takeTyping();
    } else if (operation.length) {
        client.type(operation, Date.now() - typedAt < UNDO_JOINS_MS || (postponed !== null && typedAt > composingSince));
        typedAt = Date.now();
    }
    redraw();
}

/** @param {Event} event @param {"undo" | "redo"} which */
function takeBack(event, which) {
    event.preventDefault();
    const operation = area.readOnly || postponed ? undefined : client.takeBack(which);
    if (operation) {
        showChange(operation);
        area.setSelectionRange(endOf(operation), endOf(operation));
        typedAt = 0;
        redraw();
    }
}

async function toggleLock() {
    const [action, path] = [client.state?.holds_lock ? "unlock" : "lock", client.state?.path];
    const headers = { "content-type": "application/json", "x-cloudweave-page": "1" };
    const response = await fetch(`/api/v1${share}/${action}`, { method: "POST", headers, body: JSON.stringify({ path }) });
    if (!response.ok) {
        alert((await response.json()).error);
    }
}

area.addEventListener("input", takeTyping);
area.addEventListener("compositionstart", () => ([postponed, composingSince] = [postponed ?? [], Date.now()]));
area.addEventListener("compositionend", () => {
    takeTyping();
    const acts = postponed ?? [];
    postponed = null;
    acts.forEach(whenFree);
});
area.addEventListener("beforeinput", (event) => {
    if (event.inputType.startsWith("history")) {
        takeBack(event, event.inputType === "historyUndo" ? "undo" : "redo");
    }
});
area.addEventListener("keydown", (event) => {
    const key = (event.ctrlKey || event.metaKey) && !event.altKey ? event.key.toLowerCase() : "";
    if (key === "z" || key === "y") {
        takeBack(event, key === "y" || event.shiftKey ? "redo" : "undo");
    } else if (key === "s") {
        event.preventDefault();
    }
});
byId("lock").addEventListener("click", () => toggleLock().catch(() => alert("The server does not answer.")));
addEventListener("beforeunload", (event) => client.isSaved || event.preventDefault());

let toldCursor = "";
setInterval(() => {
    const ends = [area.selectionStart, area.selectionEnd];
    const [anchor, head] = area.selectionDirection === "backward" ? ends.reverse() : ends;
    if ((isCursorDue || toldCursor !== `${ends}`) && client.tellCursor(anchor, head)) {
        [isCursorDue, toldCursor] = [false, `${ends}`];
    }
}, CURSOR_MS);
connect();
