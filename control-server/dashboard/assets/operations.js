// Operational transformation of plain text. `merge-engine/src/operation.rs` is the server's half, and has to give the
// same results.

/**
 * A positive number keeps so many UTF-16 code units, a negative one deletes them, and a string is inserted.
 * @typedef {number | string} Part
 * @typedef {Part[]} Operation
 */

/** @param {Part} part */
const lengthOf = (part) => (typeof part === "string" ? part.length : Math.abs(part));
/** @param {Part | undefined} part @returns {part is string} */
const inserts = (part) => typeof part === "string";
/** @param {Part | undefined} part */
const deletes = (part) => typeof part === "number" && part < 0;
/** @param {Part | undefined} part */
const keeps = (part) => typeof part === "number" && part > 0;

/**
 * Joins neighbours of a kind, puts an insertion before a deletion at the same place, and drops a last keep.
 * @param {Part[]} parts
 * @returns {Operation}
 */
export function tidy(parts) {
    /** @type {Operation} */
    const tidied = [];
    for (const part of parts.filter(lengthOf)) {
        const at = tidied.length - (inserts(part) && deletes(tidied.at(-1)) ? 1 : 0);
        const last = tidied[at - 1];
        if (inserts(part) && inserts(last)) {
            tidied[at - 1] = last + part;
        } else if ((keeps(part) && keeps(last)) || (deletes(part) && deletes(last))) {
            tidied[at - 1] = Number(last) + Number(part);
        } else {
            tidied.splice(at, 0, part);
        }
    }
    return keeps(tidied.at(-1)) ? tidied.slice(0, -1) : tidied;
}

/** Hands out an operation in pieces of any length, and keeps everything after its end. */
class Reader {
    index = 0;
    taken = 0;

    /** @param {Operation} operation */
    constructor(operation) {
        this.operation = operation;
    }

    /** @returns {Part | undefined} */
    get next() {
        return this.operation[this.index];
    }

    get left() {
        return this.next === undefined ? Infinity : lengthOf(this.next) - this.taken;
    }

    /** @returns {Part} */
    take(units = Infinity) {
        const part = this.next;
        if (part === undefined) {
            return units;
        }
        const [start, end] = [this.taken, this.taken + Math.min(units, this.left)];
        [this.index, this.taken] = end === lengthOf(part) ? [this.index + 1, 0] : [this.index, end];
        return inserts(part) ? part.slice(start, end) : Math.sign(part) * (end - start);
    }
}

/**
 * Each change, with its place in the old text.
 * @param {Operation} operation
 * @returns {Generator<{ start: number, end: number, text: string }>}
 */
export function* changesOf(operation) {
    let start = 0;
    for (const part of operation) {
        const end = start + (inserts(part) ? 0 : lengthOf(part));
        if (!keeps(part)) {
            yield { start, end, text: inserts(part) ? part : "" };
        }
        start = end;
    }
}

/** @param {string} text @param {Operation} operation */
export function apply(text, operation) {
    let [result, done] = ["", 0];
    for (const change of changesOf(operation)) {
        [result, done] = [result + text.slice(done, change.start) + change.text, change.end];
    }
    return result + text.slice(done);
}

/** What takes the operation back. `text` is the one before it. @param {string} text @param {Operation} operation */
export function invert(text, operation) {
    let done = 0;
    return tidy(
        [...changesOf(operation)].flatMap((change) => {
            const kept = change.start - done;
            done = change.end;
            return [kept, text.slice(change.start, change.end), -change.text.length];
        }),
    );
}

/** One operation that does both. @param {Operation} earlier @param {Operation} later */
export function compose(earlier, later) {
    const [one, other, parts] = [new Reader(earlier), new Reader(later), /** @type {Part[]} */ ([])];
    while (one.next !== undefined || other.next !== undefined) {
        const units = Math.min(one.left, other.left);
        if (inserts(other.next)) {
            parts.push(other.take());
        } else if (deletes(one.next)) {
            parts.push(one.take());
        } else {
            const [first, second] = [one.take(units), other.take(units)];
            parts.push(deletes(second) ? (inserts(first) ? 0 : second) : first);
        }
    }
    return tidy(parts);
}

/**
 * The operation, for the text that `rival` has made of the one that both started from.
 * @param {Operation} operation
 * @param {Operation} rival
 * @param {boolean} goesFirst where both insert at one place
 */
export function after(operation, rival, goesFirst) {
    const [own, other, parts] = [new Reader(operation), new Reader(rival), /** @type {Part[]} */ ([])];
    while (own.next !== undefined) {
        const units = Math.min(own.left, other.left);
        if (inserts(own.next) && (goesFirst || !inserts(other.next))) {
            parts.push(own.take());
        } else if (inserts(other.next)) {
            parts.push(lengthOf(other.take()));
        } else {
            const part = own.take(units);
            parts.push(keeps(other.take(units)) ? part : 0);
        }
    }
    return tidy(parts);
}

/**
 * Where a cursor ends up. It stays before what is inserted at its very place.
 * @param {number} position
 * @param {Operation} operation
 */
export function moved(position, operation) {
    let result = position;
    for (const { start, end, text } of changesOf(operation)) {
        result += start < position ? text.length - (Math.min(end, position) - start) : 0;
    }
    return result;
}

/** Where its last change ends, in the new text. @param {Operation} operation */
export const endOf = (operation) => operation.map((part) => (deletes(part) ? 0 : lengthOf(part))).reduce((a, b) => a + b, 0);

/**
 * The one change that turns `old` into `fresh` and ends at the caret. It cuts no character in two.
 * @param {string} old
 * @param {string} fresh
 * @param {number} caret in `fresh`
 */
export function between(old, fresh, caret) {
    /** @param {string} text @param {number} at */
    const isWithinPair = (text, at) => (text.charCodeAt(at) & 0xfc00) === 0xdc00;
    const shorter = Math.min(old.length, fresh.length);
    let [head, tail] = [0, 0];
    while (tail < Math.min(shorter, fresh.length - caret) && old[old.length - 1 - tail] === fresh[fresh.length - 1 - tail]) {
        tail += 1;
    }
    tail -= Number(tail > 0 && isWithinPair(old, old.length - tail));
    while (head < shorter - tail && old[head] === fresh[head]) {
        head += 1;
    }
    head -= Number(head > 0 && (isWithinPair(old, head) || isWithinPair(fresh, head)));
    return tidy([head, fresh.slice(head, fresh.length - tail), head + tail - old.length]);
}
