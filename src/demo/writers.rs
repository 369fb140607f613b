//! The demo's members at work, each through their own cloud. The paper and its data are made up.

use std::time::Duration;

use fastrand::Rng;

use super::Member;

pub const SHARE: &str = "Kelp paper";
const DRAFT: &str = "Draft.md";
const ABSTRACT: &str = "Abstract.md";
const READINGS: &str = "Data/Temperatures.csv";
const FIRST_READINGS: usize = 20_000;
const TURN: Duration = Duration::from_secs(4);
/// Two members disagree about the abstract this often, unless their last dispute is still open.
const TURNS_BETWEEN_DISPUTES: usize = 45;
/// One for each member. Every line has a figure, which its member keeps revising.
const SECTIONS: [(&str, &str); 4] = [
    ("Introduction", "Kelp forests shelter young fish, and we have counted 140 species in ours."),
    ("Methods", "Divers measured the fronds along 12 transects, once in every season."),
    ("Results", "After the warm summer the canopy had thinned by 31 percent."),
    ("Discussion", "At the present rate of regrowth, the forest would recover within 18 months."),
];
const SUMMARY: &str = "# Abstract\n\nWe followed one kelp forest through a warm summer.\nIts recovery was steady in the \
    sheltered bays.\nWe suggest where to watch for the next decline.\n";
const OPINIONS: [&str; 5] = ["rapid", "slow", "uneven", "striking", "steady"];

impl Member {
    pub fn folder(&self) -> String {
        format!("{}/{SHARE}", self.emulator.kind.app_folder.trim_end_matches('/'))
    }

    fn write(&self, path: &str, text: &str) {
        self.emulator.outsider_of(self.name).put(&format!("{}/{path}", self.folder()), text.as_bytes());
    }

    /// A file that a visitor has removed is left so.
    fn edit(&self, path: &str, change: impl FnOnce(&str) -> String) {
        let bytes = self.emulator.outsider_of(self.name).snapshot(&self.folder()).remove(path).flatten();
        if let Some(old) = bytes.and_then(|bytes| String::from_utf8(bytes).ok()) {
            Some(change(&old)).filter(|new| *new != old).iter().for_each(|new| self.write(path, new));
        }
    }
}

fn reading(number: usize, rng: &mut Rng) -> String {
    format!("{number},{},{}.{}\n", ["north", "south", "reef"][number % 3], rng.u8(9..17), rng.u8(..100))
}

pub fn write_first_files(member: &Member) {
    let (sections, mut rng) =
        (SECTIONS.map(|(title, text)| format!("\n## {title}\n\n{text}\n")).concat(), Rng::with_seed(1));
    member.write(DRAFT, &format!("# A kelp forest after a warm summer\n{sections}"));
    member.write(ABSTRACT, SUMMARY);
    member.write(
        READINGS,
        &(0..FIRST_READINGS).fold("reading,bay,celsius\n".to_owned(), |all, n| all + &reading(n, &mut rng)),
    );
    member.write("Notes/Dive plan.txt", "North bay on the first calm morning.\nBring the spare logger.\n");
    member.write("Notes/Reviewers' questions.txt", "Why these three bays?\nHow were the loggers calibrated?\n");
}

/// Replaces the word that follows `lead`, unless it is in dispute.
fn with_word(text: &str, lead: &str, word: &str) -> String {
    let parts = text.split_once(lead).and_then(|(before, rest)| Some((before, rest.split_once(' ')?)));
    match parts {
        Some((before, (old, after))) if old.chars().all(char::is_alphanumeric) => {
            format!("{before}{lead}{word} {after}")
        }
        _ => text.into(),
    }
}

pub async fn keep_editing<T>(members: &[Member]) -> T {
    let (mut rng, mut turn) = (Rng::new(), 0);
    loop {
        let pair = [turn % members.len(), (turn + 1) % members.len()];
        if turn % TURNS_BETWEEN_DISPUTES == 0 {
            for (offset, member) in members[..2].iter().enumerate() {
                let opinion = OPINIONS[(2 * (turn / TURNS_BETWEEN_DISPUTES) + offset) % OPINIONS.len()];
                member.edit(ABSTRACT, |text| with_word(text, "recovery was ", opinion));
            }
        }
        if turn % 3 == 2 {
            members[pair[0]].edit(READINGS, |text| text.to_owned() + &reading(FIRST_READINGS + turn, &mut rng));
        } else {
            for who in pair {
                let lead = SECTIONS[who].1.split(|c: char| c.is_ascii_digit()).next().unwrap_or_default();
                members[who].edit(DRAFT, |text| with_word(text, lead, &rng.u8(10..100).to_string()));
            }
        }
        turn += 1;
        tokio::time::sleep(TURN).await;
    }
}
