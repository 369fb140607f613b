//! A room and the browser's own code, with delays, breaks, restarts, locks and versions from elsewhere.

use std::collections::{BTreeSet, VecDeque};
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use control_server::Actor;
use control_server::live::{FromBrowser, Guest, Room, State, ToBrowser};
use fastrand::Rng;
use merge_engine::content::{TextFile, operation_between};
use merge_engine::operation::Operation;
use serde_json::{Value, json};

struct Node(Child, BufReader<ChildStdout>);

impl Node {
    fn start() -> Self {
        let mut command = Command::new(cloud_adapters::rig::tool("node"));
        command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/engine/editing.js"));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        Self(child, answers)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

#[derive(Default)]
struct Page {
    id: String,
    guest: Option<u64>,
    down: VecDeque<ToBrowser>,
    text: String,
    is_saved: bool,
}

struct Trial<'a> {
    node: &'a mut Node,
    rng: Rng,
    room: Room,
    pages: Vec<Page>,
    /// By guest. What a page sent before a break may still arrive after it.
    up: Vec<VecDeque<FromBrowser>>,
    is_locked: bool,
    /// Each character is typed only once, so that each can be followed.
    typed: Vec<char>,
    deleted: BTreeSet<char>,
}

impl Trial<'_> {
    fn call(&mut self, index: usize, call: &str, values: &[Value]) {
        let (page, mut line) = (&mut self.pages[index], String::new());
        writeln!(self.node.0.stdin.as_ref().unwrap(), "{}", json!([&[json!(page.id), json!(call)], values].concat()))
            .unwrap();
        self.node.1.read_line(&mut line).unwrap();
        let answer: Value = serde_json::from_str(&line).unwrap();
        assert_eq!(answer["isSound"], true, "{} after {call} {values:?}: {line}", page.id);
        (page.text, page.is_saved) = (answer["text"].as_str().unwrap().into(), answer["isSaved"] == true);
        let sent: Vec<FromBrowser> = serde_json::from_value(answer["sent"].clone()).unwrap();
        page.guest.into_iter().for_each(|guest| self.up[guest as usize].extend(sent.clone()));
    }

    /// The new text, and the caret in it.
    fn edited(&mut self, text: &str) -> (String, usize) {
        let mut all: Vec<char> = text.chars().collect();
        let start = self.rng.usize(..=all.len());
        let end = (start + [0, 0, 1, 4][self.rng.usize(..4)]).min(all.len());
        let mut fresh = Vec::new();
        for _ in 0..self.rng.usize(..4) {
            let first = [0x4E00, 0x400, 0x1F300][self.rng.usize(..3)];
            self.typed.push(char::from_u32(first + self.typed.len() as u32).unwrap());
            fresh
                .extend(self.typed.last().into_iter().chain(self.rng.choice(&[' ', '\n']).filter(|_| self.rng.bool())));
        }
        let caret = all[..start].iter().chain(&fresh).map(|character| character.len_utf16()).sum();
        self.deleted.extend(all.splice(start..end, fresh));
        (all.into_iter().collect(), caret)
    }

    fn disconnect(&mut self, index: usize) {
        (self.pages[index].guest, self.pages[index].down) = Default::default();
        self.call(index, "disconnected", &[]);
    }

    fn post_letters(&mut self) {
        self.room.set_states(|_| State { may_edit: !self.is_locked, ..State::default() });
        for (guests, message) in self.room.take_effects().1 {
            for index in 0..self.pages.len() {
                match &message {
                    _ if self.pages[index].guest.is_none_or(|guest| !guests.contains(&guest)) => {}
                    Some(message) => self.pages[index].down.push_back(message.clone()),
                    None => self.disconnect(index),
                }
            }
        }
    }

    /// `false` if nothing was on its way for this page or this connection.
    fn carry(&mut self, index: usize, guest: usize) -> bool {
        let mut has_moved = self.pages[index].guest.is_none();
        if has_moved {
            self.pages[index].guest = Some(self.up.len() as u64);
            let by = Actor::Person { id: "one".into(), name: "One".into() };
            self.room.enter(self.up.len() as u64, Guest { by, may_edit: true });
            self.up.push(VecDeque::new());
            self.call(index, "connected", &[]);
        } else if let Some(message) = self.pages[index].down.pop_front() {
            self.call(index, "hear", &[json!(message)]);
            has_moved = true;
        }
        if let Some(message) = self.up.get_mut(guest).and_then(VecDeque::pop_front) {
            self.room.hear(guest as u64, message);
            has_moved = true;
        }
        self.post_letters();
        has_moved
    }

    fn settle(&mut self) {
        self.is_locked = false;
        self.post_letters();
        loop {
            let pairs = (0..self.up.len().max(self.pages.len())).map(|guest| (guest % self.pages.len(), guest));
            if Vec::from_iter(pairs).into_iter().filter(|(index, guest)| self.carry(*index, *guest)).count() == 0 {
                return;
            }
        }
    }

    fn step(&mut self, undoes: bool) {
        let index = self.rng.usize(..self.pages.len());
        match self.rng.u8(..100) {
            0..25 => {
                let (text, caret) = self.edited(&self.pages[index].text.clone());
                self.call(index, "input", &[json!(text), json!(caret)]);
            }
            25..31 if undoes => {
                let which = if self.rng.u8(..3) == 0 { "redo" } else { "undo" };
                self.call(index, "takeBack", &[json!(which)]);
            }
            31..34 => self.call(index, "tellCursor", &[json!(0), json!(self.pages[index].text.encode_utf16().count())]),
            34..36 => self.disconnect(index),
            36..39 => {
                let (old, (new, _)) = (self.room.text(), self.edited(&self.room.text()));
                self.room.take_in(operation_between(&old, &new)).unwrap();
                assert_eq!(self.room.text(), new);
            }
            39 => {
                self.room =
                    Room::new(self.rng.u64(..).to_string(), &self.room.text(), self.rng.u64(..99), self.room.clients());
                (0..self.pages.len()).for_each(|index| self.disconnect(index));
            }
            40..42 => self.is_locked = self.rng.u8(..3) == 0,
            _ => {
                let guest = self.pages[index].guest.filter(|_| self.rng.u8(..8) > 0);
                let guest = guest.map_or_else(|| self.rng.usize(..self.up.len()), |guest| guest as usize);
                self.carry(index, guest);
            }
        }
        self.post_letters();
    }
}

#[test]
fn all_pages_end_equal_with_every_edit_once() {
    let mut node = Node::start();
    for seed in crate::properties::seeds(150) {
        let (mut rng, undoes) = (Rng::with_seed(seed), seed % 3 == 0);
        let pages = (0..rng.usize(2..5)).map(|page| Page { id: format!("{seed}-{page}"), ..Page::default() }).collect();
        let room = Room::new("first".into(), "\n", 0, Default::default());
        let (up, is_locked, typed, deleted) = Default::default();
        let mut trial = Trial { node: &mut node, rng, room, pages, up, is_locked, typed, deleted };
        trial.settle();
        (0..400).for_each(|_| trial.step(undoes));
        trial.settle();
        let text = trial.room.text();
        assert!(trial.pages.iter().all(|page| page.text == text && page.is_saved), "seed {seed}");
        for character in trial.typed.iter().filter(|_| !undoes) {
            let allowed = if trial.deleted.contains(character) { 0..=1 } else { 1..=1 };
            assert!(allowed.contains(&text.matches(*character).count()), "seed {seed}: {character} in {text}");
        }
    }
}

#[test]
fn an_edit_that_does_not_fit_is_refused_and_changes_nothing() {
    for operation in [json!([1, "x"]), json!([-1]), json!([4, -1]), json!([i32::MAX, i32::MIN, i32::MAX, "x"])] {
        let mut room = Room::new(String::new(), "😀ab", 0, Default::default());
        room.enter(0, Guest { by: Actor::Operator, may_edit: true });
        room.set_states(|_| State { may_edit: true, ..State::default() });
        room.hear(0, FromBrowser::Hello { client: "a".into(), epoch: None, revision: None });
        let operation: Operation = serde_json::from_value(operation).unwrap();
        room.hear(0, FromBrowser::Edit { revision: 0, number: 1, operation });
        let (typed, letters) = room.take_effects();
        assert!(typed.is_empty() && letters.iter().any(|letter| matches!(letter.1, Some(ToBrowser::Refused { .. }))));
        assert_eq!(room.text(), "😀ab");
    }
}

#[test]
fn a_file_keeps_its_encoding_and_line_ends() {
    let utf16 = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    let cases: [(&[u8], &[u8]); 7] = [
        (b"one\r\ntwo", b"one\r\nnew \xC3\xA9\r\ntwo"),
        (b"one\rtwo\r", b"one\rnew \xC3\xA9\rtwo\r"),
        (b"one\r\ntwo\nthree\r\n", b"one\r\nnew \xC3\xA9\r\ntwo\nthree\r\n"),
        (b"\xEF\xBB\xBFone\ntwo\n", b"\xEF\xBB\xBFone\nnew \xC3\xA9\ntwo\n"),
        (b"caf\xE9 cr\xE8me\ntwo\n", b"caf\xE9 cr\xE8me\nnew \xE9\ntwo\n"),
        (b"\xC3\xA9\xC3\xA9\xC3\xA9 \xFF\ntwo", b"\xC3\xA9\xC3\xA9\xC3\xA9 \xFF\nnew \xC3\xA9\ntwo"),
        (&utf16("\u{FEFF}one\r\ntwo\r\n"), &utf16("\u{FEFF}one\r\nnew é\r\ntwo\r\n")),
    ];
    for (before, after) in cases {
        let file = TextFile::open(before, None).unwrap();
        assert_eq!(file.bytes_of(&file.text()), before);
        assert_eq!(file.bytes_of(&file.text().replacen('\n', "\nnew é\n", 1)), after);
    }
    let legacy = TextFile::open(b"caf\xE9 cr\xE8me\r\n", None).unwrap();
    assert_eq!(legacy.bytes_of("café 😀\n"), "\u{FEFF}café 😀\r\n".as_bytes());
}
