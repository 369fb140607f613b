// Keeps the page current, and sends its forms to the API. The server makes all the HTML.

const REFRESH_MS = 1500;
const TOAST_MS = 5000;
const LEAVING_MS = 10000;

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {[Intl.RelativeTimeFormatUnit, number][]} */
const UNITS = [["day", 86400], ["hour", 3600], ["minute", 60]];
const relative = new Intl.RelativeTimeFormat("en", { style: "long" });

/** @param {ParentNode} root */
function rewordTimes(root) {
    for (const element of root.querySelectorAll("time")) {
        const time = new Date(element.dateTime);
        const seconds = (time.getTime() - Date.now()) / 1000;
        const unit = UNITS.find(([, length]) => Math.abs(seconds) >= length);
        let text = unit ? relative.format(Math.round(seconds / unit[1]), unit[0]) : "just now";
        if (element.closest(".exact")) {
            text = time.toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
        } else if (Math.abs(seconds) > 8 * 86400) {
            text = time.toLocaleDateString(undefined, { dateStyle: "medium" });
        }
        if (element.textContent !== text) {
            element.textContent = text;
        }
        element.title = time.toLocaleString();
    }
}

/**
 * Whether one node can be turned into the other. A form never turns into one that does something else, so that a click
 * cannot land on another thing than the one that was aimed at.
 * @param {Node} old
 * @param {Node} fresh
 */
function isAlike(old, fresh) {
    /** @param {Node} node */
    const purpose = (node) => {
        const fixed = node instanceof HTMLFormElement ? [...node.querySelectorAll("input[type=hidden]")] : [];
        const own = node instanceof Element ? ["id", "action", "data-method"].map((name) => node.getAttribute(name)) : [];
        return JSON.stringify([node.nodeName, own, fixed.map((input) => input.outerHTML)]);
    };
    return purpose(old) === purpose(fresh);
}

/**
 * Changes only what differs, so that focus, selection, typing and open sections stay as they are.
 * @param {Node} old
 * @param {Node} fresh
 */
function morph(old, fresh) {
    if (!(old instanceof Element && fresh instanceof Element)) {
        if (old.nodeValue !== fresh.nodeValue) {
            old.nodeValue = fresh.nodeValue;
        }
        return;
    }
    if (old.hasAttribute("data-keep") && fresh.hasAttribute("data-keep")) {
        return;
    }
    for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
        const value = fresh.getAttribute(name);
        if (name === "open" || name === "aria-busy" || old.getAttribute(name) === value) {
            continue;
        }
        if (value === null) {
            old.removeAttribute(name);
        } else {
            old.setAttribute(name, value);
        }
    }
    let next = old.firstChild;
    for (const wanted of [...fresh.childNodes]) {
        let match = next;
        while (match && !isAlike(match, wanted)) {
            match = match.nextSibling;
        }
        if (!match) {
            old.insertBefore(wanted, next);
            continue;
        }
        next = dropUntil(next, match);
        morph(match, wanted);
    }
    dropUntil(next, null);
}

/**
 * Removes the nodes from `first` up to `kept`, and gives the one after that.
 * @param {ChildNode | null} first
 * @param {ChildNode | null} kept
 */
function dropUntil(first, kept) {
    for (let node = first; node && node !== kept; ) {
        const following = node.nextSibling;
        node.remove();
        node = following;
    }
    return kept?.nextSibling ?? null;
}

let latestRefresh = 0;

async function refresh() {
    const [page, turn] = [byId("page"), ++latestRefresh];
    try {
        const response = await fetch(location.href, { headers: { "if-none-match": page.dataset.stamp ?? "" } });
        const text = await response.text();
        if (document.querySelector("form[data-then][aria-busy]")) {
            // That form decides where to go next, and a reload would overtake it.
            return;
        }
        const isPassing = response.status === 429 || response.status >= 500;
        byId("offline").hidden = !isPassing;
        if (response.redirected) {
            location.reload();
        } else if (response.status !== 304 && !isPassing && turn === latestRefresh) {
            const fresh = new DOMParser().parseFromString(text, "text/html");
            rewordTimes(fresh);
            morph(page, fresh.getElementById("page") ?? page);
        }
    } catch {
        byId("offline").hidden = false;
    }
    rewordTimes(page);
}

async function keepCurrent() {
    if (!document.hidden && byId("page").hasAttribute("data-live")) {
        await refresh();
    }
    setTimeout(keepCurrent, REFRESH_MS);
}

let toastTimer = 0;

/** @param {string} text */
function toast(text) {
    byId("toast").textContent = text;
    clearTimeout(toastTimer);
    toastTimer = setTimeout(() => (byId("toast").textContent = ""), TOAST_MS);
}

/** @type {Record<string, (text: string) => unknown>} */
const READERS = {
    json: (text) => JSON.parse(text),
    lines: (text) => text.split(/[\s,;]+/).filter(Boolean),
    time: (text) => new Date(text).toISOString(),
};

/**
 * An empty field is left out, and `a.b` names a field within another.
 * @param {HTMLFormElement} form
 */
function bodyOf(form) {
    /** @type {Record<string, unknown>} */
    const body = {};
    for (const element of form.querySelectorAll("input[name], select[name], textarea[name]")) {
        const { name, value, dataset } = /** @type {HTMLInputElement} */ (element);
        const [outer, inner] = name.split(".");
        if (value !== "" || dataset.type === "lines") {
            const read = dataset.type ? READERS[dataset.type](value) : value;
            body[outer] = inner ? Object.assign({ [inner]: read }, body[outer]) : read;
        }
    }
    return JSON.stringify(body);
}

/** @param {string} message */
const asSentence = (message) => message.replace(/^[a-z]+ /, (word) => word[0].toUpperCase() + word.slice(1));

/**
 * @param {HTMLFormElement} form
 * @param {Record<string, string> & { done?: string[] }} answer
 */
async function followUp(form, answer) {
    const told = form.dataset.told ?? answer.done?.join(". ") ?? "";
    if (form.dataset.then) {
        sessionStorage.setItem("toast", told);
        location.assign(form.dataset.then.replace(/\{(\w+)\}/g, (_, name) => (name === "path" ? encodeURIComponent(answer[name]) : answer[name])));
        // A second press must do nothing while the next page loads. The user may stop that, or come back.
        await new Promise((resume) => {
            addEventListener("pageshow", resume, { once: true });
            setTimeout(resume, LEAVING_MS);
        });
        return;
    }
    await refresh();
    form.reset();
    const revealed = /** @type {HTMLElement | null} */ (form.querySelector("[data-field]"));
    const input = revealed?.querySelector("input");
    if (revealed && input) {
        revealed.hidden = false;
        input.value = answer[revealed.dataset.field ?? ""];
        input.focus();
        input.select();
    }
    toast(told);
}

/**
 * One request for each file that the form holds, or else one with its fields.
 * @param {HTMLFormElement} form
 * @returns {[string, BodyInit][]}
 */
function requestsOf(form) {
    const [address, { within, upload }] = [form.getAttribute("action") ?? "", form.dataset];
    const fields = JSON.parse(bodyOf(form));
    const inFolder = (/** @type {string} */ name) => [within, name].filter(Boolean).join("/");
    if (upload !== undefined) {
        const chosen = /** @type {HTMLInputElement | null} */ (form.querySelector("input[type=file]"))?.files;
        const files = chosen ? [...chosen] : [new File([], fields.path)];
        return files.map((file) => [`${address}?${new URLSearchParams({ path: inFolder(file.name), replace: upload })}`, file]);
    }
    return [[address, JSON.stringify(within === undefined ? fields : { path: inFolder(fields.path) })]];
}

/** @param {HTMLFormElement} form */
async function send(form) {
    const { method, question } = form.dataset;
    if (form.ariaBusy === "true" || (question && !confirm(question))) {
        return;
    }
    const error = /** @type {HTMLElement} */ (form.querySelector(".error"));
    [form.ariaBusy, error.textContent] = ["true", ""];
    try {
        const headers = { "content-type": "application/json", "x-cloudweave-page": "1" };
        let answer = {};
        for (const [address, body] of requestsOf(form)) {
            const response = await fetch(address, { method, headers, body });
            const said = await response.json();
            error.textContent ||= response.ok ? "" : `${asSentence(said.error)}.`;
            answer = said;
        }
        if (!error.textContent) {
            form.closest(".menu")?.removeAttribute("open");
            await followUp(form, answer);
        }
    } catch {
        error.textContent = "The server does not answer. Try again in a moment.";
    }
    form.ariaBusy = null;
}

document.addEventListener("submit", (event) => {
    if (event.target instanceof HTMLFormElement && event.target.dataset.method) {
        event.preventDefault();
        void send(event.target);
    }
});

document.addEventListener("click", (event) => {
    for (const menu of document.querySelectorAll(".menu[open]")) {
        menu.toggleAttribute("open", event.composedPath().includes(menu));
    }
    const input = event.target instanceof HTMLElement && "copy" in event.target.dataset && event.target.previousSibling;
    if (input instanceof HTMLInputElement) {
        input.select();
        navigator.clipboard?.writeText(input.value).then(
            () => toast("Copied"),
            () => toast("It is selected; copy it with the keyboard"),
        );
    }
});

rewordTimes(document);
toast(sessionStorage.getItem("toast") ?? "");
sessionStorage.removeItem("toast");
/** @type {HTMLElement | null} */ (document.querySelector("[data-press]"))?.click();
setTimeout(keepCurrent, REFRESH_MS);
