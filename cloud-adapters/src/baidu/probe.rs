//! Finds out, on scratch names in the holding folder, what Baidu does not promise. The answers are kept in the notes.
//!
//! Above all: whether a name goes to only one of several calls that race for it. Racing can show that the guard fails,
//! but can only make it likely that it holds.

use futures::future::{join_all, try_join_all};
use protocol::{Capabilities, Fault, FaultKind, NameQuirks, NameRules};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::api::{Answer, move_request};
use super::entry::{EMPTY_STAND_IN, Entry, folded, md5_of};
use super::errors::{Code, TOKEN_OR_TASK};
use super::upload::{Outline, Progress, small_upload};
use super::{Baidu, HOLDING_NAME, NAME_BYTES_MAX};
use crate::cloud::kit::{Notes, Request};
use crate::random_token;

const KEY: &str = "probe";
const RACERS: usize = 3;
/// Of each kind of call. A round counts only if the racers are answered.
const ROUNDS: usize = 3;
const ROUNDS_TRIED_MAX: usize = 12;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Findings {
    pub guard_holds: bool,
    pub move_keeps_id: bool,
    pub overwrite_changes_id: bool,
    /// For a file of one block.
    pub lists_true_md5: bool,
    pub takes_empty_files: bool,
    takes_leading_dot: bool,
    ignores_case: bool,
    ignores_unicode_form: bool,
}

impl Findings {
    /// For a replica that is only inspected, and so never probed or written to.
    pub const ASSUMED: Findings = Findings {
        guard_holds: true,
        move_keeps_id: true,
        overwrite_changes_id: false,
        lists_true_md5: false,
        takes_empty_files: false,
        takes_leading_dot: false,
        ignores_case: true,
        ignores_unicode_form: true,
    };

    pub fn remembered(notes: &Notes) -> Option<Findings> {
        notes.get(KEY).ok().flatten()
    }

    pub fn capabilities(self, file_bytes_max: Option<u64>) -> Capabilities {
        let hazard = "Baidu Netdisk gave one name to several calls that raced for it, so a file that is saved just as \
            another is put in its place could be overwritten";
        let quirks = NameQuirks {
            not_first: if self.takes_leading_dot { " " } else { " ." }.into(),
            not_last: " .".into(),
            reserved: vec![HOLDING_NAME.into()],
            reserved_parts: Vec::new(),
            basic_plane_only: true,
        };
        Capabilities {
            moves_folders: true,
            hard_links: false,
            retouches: false,
            revision_follows_content: false,
            announces_changes: false,
            names: NameRules {
                ignores_case: self.ignores_case,
                ignores_unicode_form: self.ignores_unicode_form,
                forbidden: "\\?|\"><:*".chars().chain('\u{1}'..' ').collect(),
                windows_names: false,
                name_bytes_max: NAME_BYTES_MAX,
                quirks,
            },
            file_bytes_max,
            hazard: (!self.guard_holds).then(|| hazard.into()),
        }
    }
}

fn inconclusive() -> Fault {
    Fault::other("Baidu Netdisk left too many calls unanswered to tell whether it is safe to write to")
}

/// How many racers won, and whether that says anything.
fn tally(answers: &[Answer<Value>]) -> (usize, bool) {
    let wins = answers.iter().filter(|answer| matches!(answer, Ok(Ok(_)))).count();
    let turned_away =
        |answer: &Answer<Value>| matches!(answer, Ok(Err(code)) if code.is_taken() || *code == Code(TOKEN_OR_TASK));
    (wins, answers.iter().any(turned_away))
}

impl Baidu {
    pub(super) async fn probe(&self, root: &str) -> Result<Findings, Fault> {
        let holding = format!("{root}/{HOLDING_NAME}");
        let scratch = format!("{holding}/probe-{}", &random_token()?[..16]);
        self.api.ensure_folder(&holding).await??;
        self.api.ensure_folder(&scratch).await??;
        let findings = self.probe_in(&scratch).await;
        if let Err(fault) = self.api.discard(&scratch).await {
            tracing::warn!("{scratch} is left behind on Baidu Netdisk: {fault}");
        }
        let findings = findings?;
        self.notes.put(KEY, &findings).await?;
        Ok(findings)
    }

    async fn probe_in(&self, scratch: &str) -> Result<Findings, Fault> {
        let path = |name: &str| format!("{scratch}/{name}");
        for name in ["Case", "case", "caf\u{e9}", "cafe\u{301}", ".dot"] {
            if let Some(code) = self.api.ensure_folder(&path(name)).await?.err().filter(|_| name != ".dot") {
                return Err(code.into());
            }
        }
        let takes_empty_files = match self.put_scratch(&path("empty"), b"").await {
            Err(fault) if fault.kind.stops_replica() => return Err(fault),
            outcome => outcome.is_ok(),
        };
        let first = self.put_scratch(&path("first"), EMPTY_STAND_IN).await?;
        self.api.run_task(move_request(&path("first"), &path("moved"), true)).await?;
        let moved = self.await_entry(&self.api, &path("moved")).await?.ok_or_else(inconclusive)?;
        // The one overwrite that is ever asked for. If it fails, the id is seen to stay, which is the careful answer.
        let _ = self.api.call::<Value>(self.ready_to_create(&moved.path, 3).await?).await;
        let listed = self.api.list(scratch).await?.unwrap_or_default();
        let spellings = |name: &str| listed.iter().filter(|entry| folded(entry.name()) == name).count();
        Ok(Findings {
            guard_holds: self.creates_exclude_each_other(scratch).await?
                && self.moves_exclude_each_other(scratch).await?,
            move_keeps_id: moved.fs_id == first.fs_id,
            overwrite_changes_id: listed.iter().any(|entry| entry.path == moved.path && entry.fs_id != moved.fs_id),
            lists_true_md5: [first, moved].iter().all(|entry| entry.hash() == Some(md5_of(EMPTY_STAND_IN))),
            takes_empty_files,
            takes_leading_dot: spellings(".dot") == 1,
            ignores_case: spellings("case") < 2,
            ignores_unicode_form: spellings("caf\u{e9}") < 2,
        })
    }

    async fn put_scratch(&self, path: &str, bytes: &[u8]) -> Result<Entry, Fault> {
        self.stage(&Outline::of(small_upload(bytes, None)).await?, Progress::new(path.into()), None).await
    }

    /// Sends content that Baidu has never seen, and gives the call that would make a file of it.
    async fn ready_to_create(&self, path: &str, rtype: u8) -> Result<Request, Fault> {
        let outline = Outline::of(small_upload(random_token()?.as_bytes(), None)).await?;
        let announced = match rtype {
            0 => self.api.announce(&outline, path).await??,
            _ => {
                let answer: Value =
                    self.api.call(outline.request("precreate", path, rtype, ("autoinit", "1".into()))).await??;
                answer["uploadid"].as_str().map(String::from)
            }
        };
        let upload_id = announced.ok_or_else(inconclusive)?;
        self.api.send_blocks(&outline, (path, &upload_id), 0, |_| std::future::ready(Ok(()))).await??;
        Ok(outline.request("create", path, rtype, ("uploadid", upload_id)))
    }

    async fn race(&self, calls: Vec<Request>) -> Result<(usize, bool), Fault> {
        let answers = join_all(calls.into_iter().map(|call| self.api.call(call))).await;
        let stop =
            answers.iter().filter_map(|answer| answer.as_ref().err()).find(|fault| fault.kind != FaultKind::Other);
        stop.cloned().map_or_else(|| Ok(tally(&answers)), Err)
    }

    async fn creates_exclude_each_other(&self, scratch: &str) -> Result<bool, Fault> {
        let mut rounds = 0;
        for attempt in 0..ROUNDS_TRIED_MAX {
            let path = format!("{scratch}/created-{attempt}");
            let (wins, counts) =
                self.race(try_join_all((0..RACERS).map(|_| self.ready_to_create(&path, 0))).await?).await?;
            rounds += usize::from(counts);
            if wins > 1 || rounds == ROUNDS {
                return Ok(wins <= 1);
            }
        }
        Err(inconclusive())
    }

    /// The same files race in every round, and must all still be there after it.
    async fn moves_exclude_each_other(&self, scratch: &str) -> Result<bool, Fault> {
        let folder = format!("{scratch}/moves");
        self.api.ensure_folder(&folder).await??;
        let paths: Vec<String> = (0..RACERS).map(|number| format!("{folder}/{number}")).collect();
        let mut racers = try_join_all(paths.iter().map(|path| self.put_scratch(path, path.as_bytes()))).await?;
        let mut rounds = 0;
        for attempt in 0..ROUNDS_TRIED_MAX {
            let to = format!("{folder}/moved-{attempt}");
            let (wins, counts) =
                self.race(racers.iter().map(|racer| move_request(&racer.path, &to, false)).collect()).await?;
            racers = self.api.list(&folder).await?.ok_or_else(inconclusive)?;
            rounds += usize::from(counts);
            let holds = wins <= 1 && racers.len() == RACERS;
            if !holds || rounds == ROUNDS {
                return Ok(holds);
            }
        }
        Err(inconclusive())
    }
}
