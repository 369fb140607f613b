//! Finds out on scratch keys which conditions a store honours and which names it keeps.
//!
//! Many stores accept a condition and then overwrite regardless, so each must be seen both to fail and to pass.

use bytes::Bytes;
use futures::future::join_all;
use jiff::Timestamp;
use protocol::{Capabilities, Fault, FaultKind, MARKER_FOLDER, NameRules, Revision};
use reqwest::Method;

use super::Store;
use super::failure::Failure;
use super::lookup::all;
use super::objects::{Extent, Written};
use super::request::{Answer, Header, Payload, Request, condition, header, source_condition};
use super::upload::{FILE_BYTES_MAX, Multipart, SINGLE_REQUEST_BYTES_MAX};

const PROBE_ATTEMPTS: usize = 3;
const SCRATCH: &str = "probe-";
/// Scratch keys older than this were left by a process that was killed.
const SCRATCH_SECONDS_MAX: i64 = 3600;
/// Their lengths differ, so a key's size tells which it holds.
const OLD: &[u8] = b"old";
const NEW: &[u8] = b"newer";

#[derive(Clone)]
pub struct Abilities {
    /// Each of these four says that the store honours the conditions of that request.
    pub put: bool,
    pub commit: bool,
    pub delete: bool,
    pub copy: bool,
    /// And they can be listed.
    pub keeps_versions: bool,
    /// Its writes get version ids, whatever it lets us ask about versioning.
    makes_versions: bool,
    pub names: NameRules,
    /// It keeps its own records in folders with certain names, and lists no such folder.
    pub is_seaweedfs: bool,
}

impl Abilities {
    /// For a dry run, which may write nothing.
    pub fn assumed() -> Abilities {
        Abilities {
            put: true,
            commit: true,
            delete: true,
            copy: true,
            keeps_versions: false,
            makes_versions: false,
            names: NameRules::ANYTHING,
            is_seaweedfs: false,
        }
    }

    pub fn hides(&self, folder_name: &str) -> bool {
        self.is_seaweedfs && (folder_name == ".uploads" || folder_name.ends_with(".versions"))
    }

    /// With versioning on, SeaweedFS can bury a plain put between judging any condition and acting on it.
    pub fn must_check_versions(&self) -> bool {
        self.is_seaweedfs && self.keeps_versions
    }

    /// Whether only a single put can write a large file safely.
    pub fn needs_single_puts(&self) -> bool {
        self.put && !self.commit && !self.keeps_versions
    }

    /// SeaweedFS sets no limit on a single put.
    pub fn file_bytes_max(&self) -> u64 {
        if self.needs_single_puts() && !self.is_seaweedfs { SINGLE_REQUEST_BYTES_MAX } else { FILE_BYTES_MAX }
    }

    pub fn capabilities(&self) -> Capabilities {
        let unguarded = match (self.put, self.delete) {
            (true, true) => None,
            (true, false) => Some("deletes"),
            (false, true) => Some("writes"),
            (false, false) => Some("writes or deletes"),
        };
        let hazard = unguarded.filter(|_| !self.keeps_versions).map(|what| {
            format!(
                "this store does not honour conditions on {what}, so a save made at the same moment as one of ours \
                 could be lost; turning on versioning for the bucket mends that"
            )
        });
        // A buried version can show up only after we have looked for it.
        let unmendable = "in a bucket that keeps versions, SeaweedFS can bury a save made at the same moment as one of \
                          ours among the old versions; a bucket without versioning is safe";
        let buries = self.is_seaweedfs && (self.keeps_versions || self.makes_versions);
        let hazard = hazard.or_else(|| buries.then(|| unmendable.to_owned()));
        Capabilities {
            moves_folders: false,
            hard_links: false,
            retouches: false,
            revision_follows_content: true,
            announces_changes: false,
            names: self.names.clone(),
            file_bytes_max: Some(self.file_bytes_max()),
            hazard,
        }
    }
}

/// A store that takes no write at all is wrongly set up, which is more than one file's trouble.
pub fn explain_refusal(fault: Fault) -> Fault {
    match fault.kind {
        FaultKind::Refused => Fault::new(FaultKind::Misconfigured, format!("cannot write to the bucket: {fault}")),
        FaultKind::LostRace => Fault::new(FaultKind::Misconfigured, "the prefix is the key of a file; choose another"),
        _ => fault,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Operation {
    Put,
    Commit,
    Delete,
    Copy,
}

#[derive(PartialEq, Eq)]
enum Response {
    Done,
    ConditionFailed,
    Unsupported,
}

/// A failure that says nothing about the store's abilities fails the probe, so that it is never taken for an answer.
fn response(outcome: Result<Written, Failure>) -> Result<Response, Fault> {
    match outcome {
        Ok(_) => Ok(Response::Done),
        Err(failure) if failure.fault.kind == FaultKind::LostRace && !failure.in_doubt => Ok(Response::ConditionFailed),
        Err(failure) if failure.fault.kind == FaultKind::Refused => Ok(Response::Unsupported),
        Err(failure) => Err(failure.into()),
    }
}

/// What writing a few odd names tells.
struct Naming {
    names: NameRules,
    /// A proxy in front of it may hide its name.
    is_seaweedfs: bool,
    makes_versions: bool,
}

struct Probe<'a> {
    store: &'a Store,
    /// Starts every scratch key of this probe.
    stem: String,
}

impl Store {
    /// One lost answer among its many requests spoils a probe, so it gets a few tries.
    pub(super) async fn probe(&self) -> Result<Abilities, Fault> {
        for _ in 1..PROBE_ATTEMPTS {
            match self.probe_once().await {
                Err(fault) if fault.kind == FaultKind::Other => tracing::debug!("probing again: {fault}"),
                outcome => return outcome,
            }
        }
        self.probe_once().await
    }

    async fn probe_once(&self) -> Result<Abilities, Fault> {
        let (now, token) = (Timestamp::now().as_second(), crate::random_token()?);
        let probe = Probe { store: self, stem: format!("{}{SCRATCH}{now}-{}-", self.scratch_folder(), &token[..12]) };
        // Nothing is cut short, or it could leave a key behind after the clearing.
        let conditions = [Operation::Put, Operation::Commit, Operation::Delete, Operation::Copy];
        let (honoured, names, keeps_versions) = tokio::join!(
            join_all(conditions.map(|operation| probe.honours(operation))),
            probe.names(),
            self.keeps_versions()
        );
        let cleared = probe.clear(now, keeps_versions == Ok(true)).await;
        let honoured = honoured.into_iter().collect::<Result<Vec<_>, _>>().map_err(explain_refusal)?;
        let Naming { names, is_seaweedfs, makes_versions } = names.map_err(explain_refusal)?;
        cleared.map_err(explain_refusal)?;
        let keeps_versions = keeps_versions?;
        // A probe shows support, not atomicity. SeaweedFS judges the condition of a commit or a copy some time before
        // it writes, and overwrites a plain put that comes in between.
        let is_racy = is_seaweedfs && !keeps_versions;
        Ok(Abilities {
            put: honoured[0],
            commit: honoured[1] && !is_racy,
            delete: honoured[2],
            copy: honoured[3] && !is_racy,
            keeps_versions,
            makes_versions,
            names,
            is_seaweedfs,
        })
    }

    fn scratch_folder(&self) -> String {
        format!("{}{MARKER_FOLDER}/", self.prefix)
    }

    /// Versions are of use only if they are kept and may be listed.
    async fn keeps_versions(&self) -> Result<bool, Fault> {
        let ask = async {
            let request = Request::new(Method::GET, "").query("versioning", "");
            let reply = self.client.send(&request.answer(Answer::Document("VersioningConfiguration"))).await?;
            let is_enabled = reply.document.get("Status") == Some("Enabled");
            if is_enabled {
                self.versions(&self.scratch_folder(), 1).await?;
            }
            Ok::<_, Fault>(is_enabled)
        };
        ask.await.or_else(|fault| match fault.kind {
            FaultKind::Refused | FaultKind::Misconfigured | FaultKind::Other => Ok(false),
            _ => Err(fault),
        })
    }
}

fn payload(bytes: &'static [u8]) -> Payload {
    Payload::of(Bytes::from_static(bytes))
}

impl Probe<'_> {
    async fn seed(&self, key: &str, bytes: &'static [u8]) -> Result<Revision, Fault> {
        self.store.put(key, payload(bytes), Vec::new()).await?.revision()
    }

    async fn size(&self, key: &str) -> Result<Option<usize>, Fault> {
        Ok(self.store.head(key).await?.map(|(object, _)| object.size as usize))
    }

    async fn honours(&self, operation: Operation) -> Result<bool, Fault> {
        let key = |role: &str| format!("{}{operation:?}-{role}", self.stem);
        let (taken, free) = (key("taken"), key("free"));
        let revision = self.seed(&taken, OLD).await?;
        let wrong = Revision("0123456789abcdef0123456789abcdef".into());
        let is = |key, headers, wanted| async move {
            Ok::<_, Fault>(self.try_out(operation, key, headers).await? == wanted)
        };
        let (fails, passes) = (
            |key, headers| is(key, headers, Response::ConditionFailed),
            |key, headers| is(key, headers, Response::Done),
        );
        Ok(match operation {
            Operation::Put | Operation::Commit => {
                fails(&taken, vec![condition(None)]).await?
                    && fails(&taken, vec![condition(Some(&wrong))]).await?
                    && passes(&taken, vec![condition(Some(&revision))]).await?
                    && self.size(&taken).await? == Some(NEW.len())
                    && passes(&free, vec![condition(None)]).await?
            }
            Operation::Delete => {
                fails(&taken, vec![condition(Some(&wrong))]).await?
                    && self.size(&taken).await? == Some(OLD.len())
                    && passes(&taken, vec![condition(Some(&revision))]).await?
                    && self.size(&taken).await?.is_none()
            }
            Operation::Copy => {
                let source = key("source");
                let right = self.seed(&source, NEW).await?;
                let from =
                    |revision| vec![self.store.copy_source(&source, None), source_condition(revision), condition(None)];
                fails(&taken, from(&right)).await?
                    && self.size(&taken).await? == Some(OLD.len())
                    && fails(&free, from(&wrong)).await?
                    && passes(&free, from(&right)).await?
                    && self.size(&free).await? == Some(NEW.len())
            }
        })
    }

    async fn try_out(&self, operation: Operation, key: &str, mut headers: Vec<Header>) -> Result<Response, Fault> {
        response(match operation {
            Operation::Put => self.store.put(key, payload(NEW), headers).await,
            Operation::Delete => self.store.delete(key, headers.pop()).await,
            Operation::Copy => self.store.copy(key, headers).await,
            Operation::Commit => self.upload_in_parts(key, headers.pop()).await,
        })
    }

    async fn upload_in_parts(&self, key: &str, condition: Option<Header>) -> Result<Written, Failure> {
        let multipart = Multipart::start(self.store, key, Vec::new()).await?;
        let outcome = match multipart.send_part(1, payload(NEW)).await {
            Ok(part) => multipart.commit(vec![part], condition).await,
            Err(fault) => Err(fault.into()),
        };
        if outcome.is_err() {
            multipart.abort().await;
        }
        outcome
    }

    async fn names(&self) -> Result<Naming, Fault> {
        let stem = format!("{}name-", self.stem);
        let key = |name: &str| format!("{stem}{name}");
        let [slanted, long, record, accented] = ["a\\b", &"n".repeat(256), "a.versions/b", "caf\u{e9}"].map(key);
        let puts = [&slanted, &long, &record, &accented].map(|key| self.store.put(key, payload(OLD), Vec::new()));
        let puts = join_all(puts).await;
        let makes_versions =
            puts.iter().flatten().any(|written| written.version.as_ref().is_some_and(|id| id != "null"));
        puts.into_iter().try_for_each(|outcome| response(outcome).map(drop))?;
        let (decomposed, capital) = (key("cafe\u{301}"), key("CAF\u{e9}"));
        let (listed, decomposed, capital) =
            tokio::try_join!(self.store.all_keys(&stem), self.size(&decomposed), self.size(&capital))?;
        let is_listed = |key: &String| listed.iter().any(|object| object.key == *key);
        if !is_listed(&record) {
            self.store.delete(&record, None).await?;
            self.store.delete(&key("a.versions/"), None).await?;
        }
        let names = NameRules {
            ignores_case: capital.is_some(),
            ignores_unicode_form: decomposed.is_some(),
            forbidden: if is_listed(&slanted) { String::new() } else { "\\".into() },
            windows_names: false,
            name_bytes_max: if is_listed(&long) { NameRules::ANYTHING.name_bytes_max } else { 255 },
            ..NameRules::ANYTHING
        };
        let server = self.store.head(&accented).await?.map(|(_, headers)| headers).unwrap_or_default();
        let is_seaweedfs =
            !is_listed(&record) || header(&server, "server").is_some_and(|name| name.starts_with("SeaweedFS"));
        Ok(Naming { names, is_seaweedfs, makes_versions })
    }

    /// Removes this probe's keys, and any that a killed one left.
    async fn clear(&self, now: i64, keeps_versions: bool) -> Result<(), Fault> {
        let (store, folder) = (self.store, self.store.scratch_folder());
        let any_probe = format!("{folder}{SCRATCH}");
        let is_litter = |key: &str| {
            let made = key.strip_prefix(&any_probe).and_then(|rest| rest.split('-').next()?.parse::<i64>().ok());
            let is_stale = made.is_some_and(|made| made < now - SCRATCH_SECONDS_MAX);
            (key.starts_with(&self.stem) || is_stale) && protocol::RelPath::new(key).is_ok()
        };
        let mut requests = Vec::new();
        if keeps_versions {
            let versions =
                store.versions(&any_probe, 1000).await?.into_iter().filter(|version| is_litter(&version.key));
            requests.extend(versions.map(|old| Request::new(Method::DELETE, &old.key).query("versionId", old.id)));
            // Removing versions takes a permission of its own, without which delete markers have to do.
            join_all(requests.iter().map(|request| store.client.send(request))).await;
        }
        let mut litter = store.all_keys(&any_probe).await?;
        litter.retain(|object| is_litter(&object.key));
        all(litter.iter().map(|object| self.discard(&object.key)).collect()).await?;
        if store.pages(&folder, Extent::ONE_LEVEL).await?.prefixes.iter().any(|p| p.starts_with(&self.stem)) {
            store.clear_hollow_folders(&folder).await?;
        }
        Ok(())
    }

    async fn discard(&self, key: &str) -> Result<(), Fault> {
        Ok(self.store.delete(key, None).await.map(drop)?)
    }
}
