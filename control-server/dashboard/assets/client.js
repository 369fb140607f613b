// One page's side of an open file: what the server has confirmed, what is on its way, and what can be undone. It
// knows nothing of the page or the socket.

import { after, apply, compose, endOf, invert, moved } from "./operations.js";

/**
 * @typedef {import("./operations.js").Operation} Operation
 * @typedef {{ name: string, anchor: number, head: number }} Cursor
 * @typedef {{ path: string, may_edit: boolean, is_deleted: boolean, locked_by: string | null, holds_lock: boolean,
 *   is_in_version: boolean, trouble: string | null }} State
 * @typedef {{ type: "text", text: string } | { type: "lost", stored: number }
 *   | { type: "edit", operation: Operation, guest: number | null } | { type: "stored" | "held" }
 *   | { type: "ready", epoch: string, revision: number } | { type: "cursor", guest: number } & Cursor
 *   | { type: "left", guest: number } | { type: "state" } & State | { type: "refused", reason: string }} Message
 */

const UNDO_STEPS_MAX = 500;

export class Client {
    /** The text as it is shown: the confirmed one, then `sent`, then `unsent`. */
    text = "";
    confirmed = "";
    /** @type {Operation | null} */
    sent = null;
    /** @type {Operation} */
    unsent = [];
    number = 0;
    /** @type {string | null} Null until the first text has come. */
    epoch = null;
    revision = 0;
    isReady = false;
    /** @type {State | null} */
    state = null;
    /** @type {string | null} */
    refusal = null;
    /** @type {Map<number, Cursor>} */
    cursors = new Map();
    /** @type {Record<"undo" | "redo", Operation[]>} The last of each fits the text as it is shown. */
    steps = { undo: [], redo: [] };

    /**
     * @param {string} id
     * @param {(message: object) => void} send
     * @param {(operation: Operation) => void} show is given each change that was not typed here
     */
    constructor(id, send, show) {
        this.id = id;
        this.send = send;
        this.show = show;
    }

    get isSaved() {
        return this.sent === null && this.unsent.length === 0;
    }

    connected() {
        this.send({ type: "hello", client: this.id, epoch: this.epoch, revision: this.revision });
    }

    disconnected() {
        this.isReady = false;
        this.cursors.clear();
    }

    /** @param {Operation} operation @param {boolean} joinsLast makes one step to undo of it and the edit before */
    type(operation, joinsLast = false) {
        const [inverse, { undo }] = [invert(this.text, operation), this.steps];
        undo.push(compose(inverse, (joinsLast && undo.pop()) || []));
        this.steps = { undo: undo.slice(-UNDO_STEPS_MAX), redo: [] };
        this.edit(operation);
    }

    /** Gives the operation, unless there is nothing to take back. @param {"undo" | "redo"} which */
    takeBack(which) {
        let operation = this.steps[which].pop();
        // Others may have deleted all that a step was about.
        while (operation?.length === 0) {
            operation = this.steps[which].pop();
        }
        if (operation) {
            this.steps[which === "undo" ? "redo" : "undo"].push(invert(this.text, operation));
            this.edit(operation);
        }
        return operation;
    }

    /** It can be told only in the server's own terms, so `false` asks for another try. @param {number} anchor @param {number} head */
    tellCursor(anchor, head) {
        const canTell = this.isReady && this.isSaved;
        if (canTell) {
            this.send({ type: "cursor", revision: this.revision, anchor, head });
        }
        return canTell;
    }

    /** @param {Operation} operation */
    edit(operation) {
        this.change(operation);
        this.unsent = compose(this.unsent, operation);
        this.flush();
    }

    /** @param {Operation} operation */
    change(operation) {
        this.text = apply(this.text, operation);
        for (const cursor of this.cursors.values()) {
            [cursor.anchor, cursor.head] = [moved(cursor.anchor, operation), moved(cursor.head, operation)];
        }
    }

    flush() {
        if (this.isReady && this.state?.may_edit && this.sent === null && this.unsent.length > 0) {
            [this.sent, this.unsent] = [this.unsent, []];
            this.send({ type: "edit", revision: this.revision, number: ++this.number, operation: this.sent });
        }
    }

    confirm() {
        [this.confirmed, this.sent] = [apply(this.confirmed, this.sent ?? []), null];
    }

    takeBackSent() {
        [this.sent, this.unsent] = [null, compose(this.sent ?? [], this.unsent)];
    }

    /** @param {Operation} theirs @param {number | null} guest */
    takeIn(theirs, guest) {
        this.confirmed = apply(this.confirmed, theirs);
        const pastSent = after(theirs, this.sent ?? [], true);
        const operation = after(pastSent, this.unsent, true);
        [this.sent, this.unsent] = [this.sent && after(this.sent, theirs, false), after(this.unsent, pastSent, false)];
        for (const steps of Object.values(this.steps)) {
            for (let [index, rival] = [steps.length - 1, operation]; index >= 0; index -= 1) {
                [steps[index], rival] = [after(steps[index], rival, false), after(rival, steps[index], true)];
            }
        }
        this.change(operation);
        const cursor = this.cursors.get(guest ?? -1);
        if (cursor && operation.length > 0) {
            cursor.anchor = cursor.head = endOf(operation);
        }
        this.show(operation);
    }

    /** @param {Message} message */
    hear(message) {
        switch (message.type) {
            case "text":
                this.epoch = "";
                this.takeIn(message.text ? [message.text] : [], null);
                break;
            case "lost":
                this.epoch = "";
                if (message.stored >= this.number) {
                    this.confirm();
                }
                this.send({ type: "base", text: this.confirmed });
                break;
            case "edit":
                this.revision += 1;
                this.takeIn(message.operation, message.guest);
                break;
            case "stored":
                this.revision += 1;
                this.confirm();
                break;
            case "held":
                this.takeBackSent();
                break;
            case "ready":
                [this.epoch, this.revision, this.isReady, this.state] = [message.epoch, message.revision, true, null];
                this.takeBackSent();
                break;
            case "cursor": {
                const own = compose(this.sent ?? [], this.unsent);
                const [anchor, head] = [moved(message.anchor, own), moved(message.head, own)];
                this.cursors.set(message.guest, { name: message.name, anchor, head });
                break;
            }
            case "left":
                this.cursors.delete(message.guest);
                break;
            case "state":
                this.state = message;
                break;
            case "refused":
                this.refusal = message.reason;
                break;
        }
        this.flush();
    }
}
