// Other people's cursors and selections. They are drawn in an unseen copy of the text behind the text area, which has
// one element for each line, so that a keystroke lays out only its own.

/** @typedef {import("./client.js").Cursor} Cursor */

const COLOURS = 8;

/** @param {string} name @param {string} className @param {string} text */
function element(name, className, text) {
    return Object.assign(document.createElement(name), { className, textContent: text });
}

/** @param {number} guest */
export const colourOf = (guest) => `guest-${guest % COLOURS}`;

export class Mirror {
    /** @type {string[]} */
    lines = [];
    /** @type {Set<Element>} */
    marked = new Set();

    /** @param {HTMLElement} root */
    constructor(root) {
        this.root = root;
    }

    /** @param {string} text */
    follow(text) {
        const [old, fresh] = [this.lines, text.split("\n")];
        const shorter = Math.min(old.length, fresh.length);
        let [head, tail] = [0, 0];
        while (head < shorter && old[head] === fresh[head]) {
            head += 1;
        }
        while (tail < shorter - head && old.at(-1 - tail) === fresh.at(-1 - tail)) {
            tail += 1;
        }
        const [range, added] = [new Range(), new DocumentFragment()];
        range.setStart(this.root, head);
        range.setEnd(this.root, old.length - tail);
        range.deleteContents();
        for (const line of fresh.slice(head, fresh.length - tail)) {
            added.append(element("div", "", line));
        }
        range.insertNode(added);
        this.lines = fresh;
    }

    /** @param {Map<number, Cursor>} cursors */
    draw(cursors) {
        for (const line of this.marked) {
            line.replaceChildren(line.textContent ?? "");
        }
        this.marked.clear();
        const spans = [...cursors].map(([guest, cursor]) => {
            return { ...cursor, guest, start: Math.min(cursor.anchor, cursor.head), end: Math.max(cursor.anchor, cursor.head) };
        });
        let start = 0;
        for (const [index, text] of spans.length ? this.lines.entries() : []) {
            const [first, last] = [start, start + text.length];
            const here = spans.filter((span) => span.start <= last && span.end >= first);
            if (here.length) {
                this.mark(this.root.children[index], text, first, here);
            }
            start = last + 1;
        }
    }

    /**
     * @param {Element} line
     * @param {string} text
     * @param {number} first the place of its first character
     * @param {(Cursor & { guest: number, start: number, end: number })[]} spans
     */
    mark(line, text, first, spans) {
        const last = first + text.length;
        const ends = spans.flatMap((span) => [span.start, span.end]).filter((end) => end > first && end < last);
        const cuts = [...new Set([first, ...ends, last])].sort((a, b) => a - b);
        line.replaceChildren();
        for (const [index, cut] of cuts.entries()) {
            for (const { guest, name } of spans.filter((span) => span.head === cut)) {
                const caret = line.appendChild(element("span", `caret ${colourOf(guest)}`, ""));
                caret.dataset.name = name;
            }
            const over = spans.find((span) => span.start <= cut && span.end > cut);
            const piece = text.slice(cut - first, (cuts[index + 1] ?? last) - first);
            line.append(over ? element("span", `selected ${colourOf(over.guest)}`, piece) : piece);
        }
        this.marked.add(line);
    }
}
