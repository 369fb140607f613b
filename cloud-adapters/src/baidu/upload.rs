//! Uploads, always to a name in the holding folder that is ours alone. One of several blocks survives a restart.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures::TryStreamExt;
use protocol::{Content, Digest, Fault, FaultKind, Timestamp};
use reqwest::Method;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::api::{Answer, Api, User, post};
use super::entry::{EMPTY_STAND_IN, Entry, md5_of, plain_md5};
use super::{BLOCK_BYTES, Baidu};
use crate::cloud::kit::{Request, Upload};
use crate::{Body, random_token};

const DEFAULT_SERVER: &str = "https://d.pcs.baidu.com";
/// The public id that Baidu's own examples use to ask for an upload server.
const LOCATING_APP_ID: u32 = 250_528;
const NOTE_PREFIX: &str = "upload-";
const NOTE_LIFE: Duration = Duration::from_hours(7 * 24);

/// How far an upload has come.
#[derive(Serialize, Deserialize)]
pub struct Progress {
    pub path: String,
    upload_id: Option<String>,
    blocks_sent: usize,
    started: Timestamp,
}

/// A file as Baidu has to be told of it before any byte is sent.
pub struct Outline {
    upload: Upload,
    block_md5s: Vec<String>,
}

#[derive(Deserialize)]
struct Precreated {
    uploadid: Option<String>,
    /// 2 if Baidu knew the content, and has made the file already.
    #[serde(default)]
    return_type: u8,
}

pub fn small_upload(bytes: &[u8], modified: Option<Timestamp>) -> Upload {
    Upload { body: Body::Whole(Bytes::copy_from_slice(bytes)), content: Content::of(bytes), modified }
}

impl Outline {
    pub async fn of(upload: Upload) -> Result<Self, Fault> {
        let blocks = upload.parts(User::block_bytes(upload.content.size));
        let mut block_md5s: Vec<String> = blocks.map_ok(|block| md5_of(&block)).try_collect().await?;
        if block_md5s.is_empty() {
            block_md5s.push(md5_of(b""));
        }
        Ok(Self { upload, block_md5s })
    }

    /// The `precreate` or `create` call. Sending either twice does no harm on a name that is ours alone.
    pub fn request(&self, method: &str, path: &str, rtype: u8, last: (&str, String)) -> Request {
        let (size, blocks) = (self.upload.content.size.to_string(), json!(self.block_md5s).to_string());
        let mut fields = vec![("path", path.into()), ("size", size), ("isdir", "0".into()), ("block_list", blocks)];
        fields.extend([("rtype", rtype.to_string()), last]);
        let seconds = self.upload.modified.map(|time| time.parts().0).filter(|seconds| *seconds > 0);
        fields.extend(
            seconds.into_iter().flat_map(|at| [("local_ctime", at.to_string()), ("local_mtime", at.to_string())]),
        );
        post(method, &fields).repeatable()
    }
}

impl Api {
    /// The upload's id, or `None` if the file exists now.
    pub(super) async fn announce(&self, outline: &Outline, path: &str) -> Answer<Option<String>> {
        let request = |rtype| outline.request("precreate", path, rtype, ("autoinit", "1".into()));
        let mut answer = self.call::<Precreated>(request(0)).await?;
        // This call may not take 0, "fail if taken". 1 picks another name, so it cannot overwrite either.
        if answer.as_ref().is_err_and(|code| code.is_bad_parameter()) {
            answer = self.call(request(1)).await?;
        }
        Ok(answer.map(|precreated| precreated.uploadid.filter(|_| precreated.return_type != 2)))
    }

    async fn upload_server(&self, path: &str, upload_id: &str) -> String {
        let request =
            Request::new(Method::GET, format!("{DEFAULT_SERVER}/rest/2.0/pcs/file")).query("method", "locateupload");
        let request = request.query("appid", LOCATING_APP_ID).query("upload_version", "2.0");
        let answer = self.call::<Value>(request.query("path", path).query("uploadid", upload_id)).await;
        let answer = answer.ok().and_then(Result::ok).unwrap_or_default();
        let mut servers =
            answer["servers"].as_array().into_iter().flatten().filter_map(|server| server["server"].as_str());
        servers.find(|server| server.starts_with("https://")).unwrap_or(DEFAULT_SERVER).trim_end_matches('/').into()
    }

    /// Sends every block that has not been sent, whichever Baidu says it wants. `noted` follows each.
    pub(super) async fn send_blocks<Noted: Future<Output = Result<(), Fault>>>(
        &self,
        outline: &Outline,
        (path, upload_id): (&str, &str),
        blocks_sent: usize,
        noted: impl Fn(usize) -> Noted,
    ) -> Answer<()> {
        let url = format!("{}/rest/2.0/pcs/superfile2", self.upload_server(path, upload_id).await);
        let boundary = random_token()?;
        let head = format!(
            "--{boundary}\r\nContent-Disposition: form-data; name=\"file\"; filename=\"block\"\r\n\
             Content-Type: application/octet-stream\r\n\r\n"
        );
        let (tail, mime) = (format!("\r\n--{boundary}--\r\n"), format!("multipart/form-data; boundary={boundary}"));
        let mut blocks = outline.upload.parts(User::block_bytes(outline.upload.content.size));
        for (index, md5) in outline.block_md5s.iter().enumerate() {
            let block = blocks.try_next().await?.unwrap_or_default();
            if index < blocks_sent {
                continue;
            }
            let request = Request::new(Method::POST, &url).query("method", "upload").query("type", "tmpfile");
            let request = request.query("path", path).query("uploadid", upload_id).query("partseq", index);
            let body = [head.as_bytes(), &block, tail.as_bytes()].concat();
            match self.call::<Value>(request.file_bytes(&mime, body).repeatable()).await? {
                Ok(stored) if stored["md5"].as_str().map(plain_md5).as_ref() == Some(md5) => noted(index + 1).await?,
                Ok(_) => return Err(Fault::other("Baidu Netdisk received other bytes than were sent")),
                Err(code) => return Ok(Err(code)),
            }
        }
        Ok(Ok(()))
    }
}

impl Progress {
    pub fn new(path: String) -> Self {
        Self { path, upload_id: None, blocks_sent: 0, started: SystemTime::now().into() }
    }
}

impl Baidu {
    /// What is stored for this content.
    pub(super) async fn outline(&self, upload: &Upload) -> Result<Outline, Fault> {
        let (findings, refuse) = (self.findings(), |why: &str| Err(Fault::new(FaultKind::Refused, why)));
        if upload.content.size > self.user().await?.file_bytes_max() {
            return refuse("it is larger than Baidu Netdisk allows this account");
        }
        if upload.content == Content::of(EMPTY_STAND_IN) {
            return refuse("its bytes are those that stand for an empty file on Baidu Netdisk");
        }
        match upload.content.size {
            0 if !findings.takes_empty_files && !findings.lists_true_md5 => {
                refuse("Baidu Netdisk takes no empty files")
            }
            0 if !findings.takes_empty_files => {
                upload.whole().await?;
                Outline::of(small_upload(EMPTY_STAND_IN, upload.modified)).await
            }
            _ => Outline::of(upload.clone()).await,
        }
    }

    /// The key under which an upload for `target` is noted, if it is long enough to be worth resuming.
    pub(super) fn upload_key(target: &str, content: Content) -> Option<String> {
        let name = Digest::of(format!("{target}\0{}", content.digest).as_bytes());
        (content.size > BLOCK_BYTES).then(|| format!("{NOTE_PREFIX}{name}"))
    }

    pub(super) fn forget_old_uploads(&self) {
        let is_fresh = |progress: Progress| Timestamp::from(SystemTime::now()).since(progress.started) < NOTE_LIFE;
        for key in self.notes.keys(NOTE_PREFIX).unwrap_or_default() {
            if !self.notes.get(&key).is_ok_and(|progress| progress.is_some_and(is_fresh)) {
                self.notes.remove(&key);
            }
        }
    }

    /// Gives the new file as a listing would show it.
    pub(super) async fn stage(
        &self,
        outline: &Outline,
        mut progress: Progress,
        key: Option<&str>,
    ) -> Result<Entry, Fault> {
        let mut may_start_again = true;
        let made = loop {
            let refusal = match self.try_staging(outline, &progress, key).await? {
                Ok(Some(made))
                    if made.path == progress.path && made.size <= BLOCK_BYTES && self.findings().lists_true_md5 =>
                {
                    break Entry { md5: outline.block_md5s.first().cloned(), ..made };
                }
                Ok(_) => None,
                Err(code) => Some(code),
            };
            // The listing may differ from the answer, and a refusal may be of a second attempt at what has worked.
            if let Some(made) = self.api.at(&progress.path).await? {
                break made;
            }
            let fault = refusal.map_or_else(|| Fault::other("Baidu Netdisk does not list the upload"), Fault::from);
            // No number is known to mean that an upload's id has expired.
            if !std::mem::take(&mut may_start_again)
                || !(progress.upload_id.is_some() || fault.kind == FaultKind::Other)
            {
                key.into_iter().for_each(|key| self.notes.remove(key));
                return Err(fault);
            }
            progress = Progress::new(progress.path);
        };
        key.into_iter().for_each(|key| self.notes.remove(key));
        match made.size == outline.upload.content.size {
            true => Ok(made),
            false => Err(Fault::other("Baidu Netdisk stored another size than was sent")),
        }
    }

    async fn try_staging(&self, outline: &Outline, progress: &Progress, key: Option<&str>) -> Answer<Option<Entry>> {
        let Progress { path, started, .. } = progress;
        let upload_id = match &progress.upload_id {
            Some(id) => id.clone(),
            None => match self.api.announce(outline, path).await? {
                Ok(Some(id)) => id,
                other => return Ok(other.map(|_| None)),
            },
        };
        let note = |blocks_sent| {
            let progress =
                Progress { path: path.clone(), upload_id: Some(upload_id.clone()), blocks_sent, started: *started };
            async move { if let Some(key) = key { self.notes.put(key, &progress).await } else { Ok(()) } }
        };
        match self.api.send_blocks(outline, (path, &upload_id), progress.blocks_sent, note).await? {
            Ok(()) => self.api.call(outline.request("create", path, 0, ("uploadid", upload_id))).await,
            Err(code) => Ok(Err(code)),
        }
    }
}
