//! Giving something a name, by making or moving it. Drive lets any number share one, so we look afterwards, and yield.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use protocol::{Fault, FaultKind, IntentId};
use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Drive;
use super::api::{Api, PAGE_SIZE, V3, file_request, parse};
use super::file::{FIELDS, FOLDER_TYPE, File, has_same_content, is_unchanged};
use super::journal::Step;
use super::upload::{Source, V3_UPLOAD};
use crate::cloud::kit::{Delta, Done, Job, Node, Reply, Request, Upload, Workshop, halfway};

const MOVE_ATTEMPTS_MAX: u32 = 4;
const IDS_PER_CALL: usize = 256;
/// Google does not say how long an unused id lasts.
const SPARE_ID_LIFE: Duration = Duration::from_mins(10);

#[derive(Default, Deserialize)]
pub(super) struct SpareIds {
    ids: Vec<String>,
    #[serde(skip)]
    fetched: Option<Instant>,
}

impl Api {
    /// With its id chosen beforehand, an item is made once however often that is asked for.
    async fn made(&self, id: &str, reply: &Reply) -> Result<File, Fault> {
        match reply.status {
            409 => {
                self.get(id).await.map_err(halfway)?.ok_or_else(|| Fault::other("Google Drive hides what it has made"))
            }
            _ => parse(reply),
        }
    }

    pub async fn make_folder(&self, id: &str, parent: &str, name: &str) -> Result<File, Fault> {
        self.make_folder_with(id, json!({"name": name, "parents": [parent]})).await
    }

    pub async fn make_folder_with(&self, id: &str, mut metadata: Value) -> Result<File, Fault> {
        metadata["id"] = id.into();
        metadata["mimeType"] = FOLDER_TYPE.into();
        let request = file_request(Method::POST, V3, None).query("fields", FIELDS).json(&metadata).repeatable();
        self.made(id, &self.send(&request).await?).await
    }

    /// Each place is a folder and a name. After an unclear answer the item is looked up, since a move that is simply
    /// sent again would undo one that someone has made meanwhile.
    async fn move_item(
        &self,
        id: &str,
        (from, old_name): (&str, &str),
        (into, name): (&str, &str),
    ) -> Result<File, Fault> {
        let mut request = Self::patch(id, &json!({"name": name}));
        if from != into {
            request = request.query("addParents", into).query("removeParents", from);
        }
        let mut attempts = 0;
        loop {
            attempts += 1;
            let unclear = match self.send(&request).await.and_then(|reply| parse(&reply)) {
                Err(fault) if fault.kind.may_have_landed() => fault,
                Err(fault) if attempts > 1 => return Err(halfway(fault)),
                outcome => return outcome,
            };
            match self.get(id).await.map_err(halfway)? {
                Some(file) if file.parent() == into && file.name == name => return Ok(file),
                Some(file) if (file.parent(), &*file.name) == (from, old_name) && attempts < MOVE_ATTEMPTS_MAX => {}
                _ => return Err(unclear),
            }
        }
    }
}

impl Drive {
    pub(super) async fn fresh_id(&self) -> Result<String, Fault> {
        let mut spare = self.spare_ids.lock().await;
        if spare.ids.is_empty() || spare.fetched.is_none_or(|at| at.elapsed() > SPARE_ID_LIFE) {
            let request = Request::new(Method::GET, format!("{V3}/files/generateIds")).query("count", IDS_PER_CALL);
            *spare = SpareIds { fetched: Some(Instant::now()), ..parse(&self.api.send(&request).await?)? };
        }
        spare.ids.pop().ok_or_else(|| Fault::other("Google Drive gave no ids"))
    }

    /// A session that is taken up again makes the file under the id that it was opened with.
    pub(super) async fn make_file(
        &self,
        id: &str,
        parent: &str,
        name: &str,
        source: &Source<'_>,
    ) -> Result<File, Fault> {
        let mut metadata = json!({"id": id, "name": name, "parents": [parent]});
        if let Some(modified) = source.modified() {
            metadata["modifiedTime"] = modified.into();
        }
        let request = file_request(Method::POST, V3_UPLOAD, None).query("fields", FIELDS).repeatable();
        let reply = self.upload(request, &metadata, source, &format!("create {parent} {name}")).await?;
        let file = self.api.made(id, &reply).await?;
        // After an unclear attempt, other bytes may be someone's edit of ours.
        if !file.has_md5(&source.md5) && reply.is_success() && !reply.was_resent {
            self.api.set_trashed(&file.id, true).await.map_err(halfway)?;
            return Err(Fault::other("the file was damaged on its way to Google Drive"));
        }
        Ok(file)
    }

    /// Makes a file, or with no content a folder.
    pub(super) async fn create(
        &self,
        intent: IntentId,
        parent: &str,
        name: &str,
        upload: Option<&Upload>,
    ) -> Result<Node, Fault> {
        let source = match upload {
            Some(upload) => Some(Source::read(upload).await?),
            None => None,
        };
        let id = self.fresh_id().await?;
        // The note stays until the intent is closed: should we crash, only it can find the item while the feed lags.
        let entry = self.begin(intent, &Step::Create { id: id.clone() }).await?;
        let made = match &source {
            Some(source) => self.make_file(&id, parent, name, source).await,
            None => self.api.make_folder(&id, parent, name).await,
        };
        match made {
            // Its folder is in the trash.
            Ok(file) if file.is_trashed() => self.end(entry, Err(Fault::lost_race())),
            Ok(file) if source.is_some_and(|source| !file.has_md5(&source.md5)) => {
                Err(Fault::other("the file changed as soon as it was made"))
            }
            Ok(file) => Ok(file.node()),
            Err(fault) => self.end(entry, Err(fault)),
        }
    }

    pub(super) async fn settle_create(&self, id: &str, workshop: &dyn Workshop) -> Result<bool, Fault> {
        Ok(self.api.live_node(id).await?.map(|node| workshop.learn(Delta::Put(node))).is_some())
    }

    /// Fails unless the item is as it was seen, and then tells the mirror, which the feed may be slow to do.
    pub(super) fn require_unchanged(seen: &Node, now: Option<Node>, workshop: &dyn Workshop) -> Result<(), Fault> {
        if now.as_ref().is_some_and(|now| is_unchanged(seen, now)) {
            return Ok(());
        }
        workshop.learn(now.map_or_else(|| Delta::Gone(seen.id.clone()), Delta::Put));
        Err(Fault::lost_race())
    }

    pub(super) async fn relocate(
        &self,
        intent: IntentId,
        seen: &Node,
        into: &str,
        name: &str,
        workshop: &dyn Workshop,
    ) -> Result<Node, Fault> {
        Self::require_unchanged(seen, self.api.live_node(&seen.id).await?, workshop)?;
        let entry = self.begin(intent, &Step::Move { seen: seen.clone(), into: into.into() }).await?;
        let outcome = match self.api.move_item(&seen.id, (&seen.parent, &seen.name), (into, name)).await {
            Ok(moved) if moved.is_trashed() || !has_same_content(seen, &moved.node()) => {
                self.move_back(seen, (into, name), workshop).await.map_err(halfway).and(Err(Fault::lost_race()))
            }
            moved => moved.map(|moved| moved.node()),
        };
        self.end(entry, outcome)
    }

    async fn move_back(&self, seen: &Node, from: (&str, &str), workshop: &dyn Workshop) -> Result<(), Fault> {
        workshop.learn(self.api.move_item(&seen.id, from, (&seen.parent, &seen.name)).await?.delta());
        Ok(())
    }

    /// A move does harm only if it went into a folder that is in the trash.
    pub(super) async fn settle_move(&self, seen: &Node, into: &str, workshop: &dyn Workshop) -> Result<(), Fault> {
        match self.api.get(&seen.id).await? {
            Some(file) if file.is_trashed() && !file.explicitly_trashed && file.parent() == into => {
                self.move_back(seen, (into, &file.name), workshop).await
            }
            file => {
                workshop.learn(file.map_or_else(|| Delta::Gone(seen.id.clone()), |file| file.delta()));
                Ok(())
            }
        }
    }

    /// Undoes the jobs whose name turns out to be someone else's. A twin that this misses is shown under another name.
    pub(super) async fn yield_taken_names(
        &self,
        jobs: &[(IntentId, Job)],
        results: &mut [Done],
        workshop: &dyn Workshop,
    ) {
        let mut placed: BTreeMap<String, Vec<(usize, Node)>> = BTreeMap::new();
        for (index, result) in results.iter().enumerate() {
            if let Ok(Some(node)) = result
                && !matches!(jobs[index].1, Job::Replace { .. })
            {
                placed.entry(node.parent.clone()).or_default().push((index, node.clone()));
            }
        }
        for (folder, ours) in placed {
            let listing_calls = 1 + workshop.mirror().lock().children(&folder).count() / PAGE_SIZE;
            let names: Vec<Option<&str>> = if listing_calls < ours.len() {
                vec![None]
            } else {
                ours.iter().map(|(_, node)| Some(&*node.name)).collect()
            };
            let mut listed = Vec::new();
            for name in names {
                listed.extend(self.live_children(&folder, name).await.unwrap_or_default());
            }
            for (index, node) in &ours {
                if let Err(fault) = self.yield_name(&jobs[*index], node, &listed, workshop).await {
                    results[*index] = Err(fault);
                }
            }
        }
    }

    async fn yield_name(
        &self,
        (intent, job): &(IntentId, Job),
        ours: &Node,
        listed: &[Node],
        workshop: &dyn Workshop,
    ) -> Result<(), Fault> {
        let origin = match job {
            Job::MoveFile { file: item, .. } | Job::MoveFolder { folder: item, .. } => Some(&item.node),
            _ => None,
        };
        let has_the_name = |other: &Node| {
            (other.file().is_some() || other.is_folder())
                && (&other.parent, &other.name) == (&ours.parent, &ours.name)
                && other.id != ours.id
                // The later of two creators yields. Times are coarse, and both yielding is better than neither.
                && (origin.is_some() || other.created <= ours.created)
        };
        for rival in listed.iter().filter(|other| has_the_name(other)) {
            let Some(rival) = self.api.live_node(&rival.id).await.ok().flatten().filter(has_the_name) else { continue };
            // A folder is left for the feed to bring, since it is walked only while the mirror lacks it.
            if !rival.is_folder() {
                workshop.learn(Delta::Put(rival));
            }
            let undone = match origin {
                Some(seen) => self.move_back(seen, (&ours.parent, &ours.name), workshop).await,
                None => self.remove(*intent, ours, workshop).await,
            };
            return Err(match undone {
                // Someone has used ours already, so it stays as a twin.
                Err(fault) if !matches!(fault.kind, FaultKind::LostRace | FaultKind::NotEmpty) => halfway(fault),
                _ => Fault::lost_race(),
            });
        }
        Ok(())
    }
}
