//! Uploads in blocks, instant uploads, uploads in one step, and new folders.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde_json::{Value, json};

use super::disk::{Content, Node, OnTaken, Times, md5_hex, now};
use super::listing::obfuscate;
use super::manage::parse_ondup;
use super::reply::Refusal;
use super::{Baidu, Fields};
use crate::emulators::wire::Request;

const BLOCK_BYTES_MIN: usize = 4 << 20;
const SLICE_BYTES: usize = 256 << 10;
const UPLOADS_MAX: usize = 10_000;
/// The largest block and file for each `vip_type`.
const LIMITS: [(usize, u64); 3] = [(4 << 20, 4 << 30), (16 << 20, 10 << 30), (32 << 20, 20 << 30)];

#[derive(Clone)]
pub(super) struct Upload {
    path: String,
    size: u64,
    block_count: usize,
    blocks: BTreeMap<usize, Content>,
    epoch: Option<u64>,
}

fn block_list(form: Fields) -> Result<Vec<String>, Refusal> {
    let is_md5 = |text: &&str| text.len() == 32 && text.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
    let hashes: Option<Vec<String>> =
        form.list("block_list")?.iter().map(|hash| hash.as_str().filter(is_md5).map(String::from)).collect();
    hashes.filter(|hashes| !hashes.is_empty()).ok_or(Refusal::BadParameter)
}

fn local_times(form: Fields) -> Result<Times, Refusal> {
    Ok(Times { created: form.number("local_ctime")?, modified: form.number("local_mtime")? })
}

/// The times are those of the answer, not those that were stored.
fn describe_new(node: &Node) -> Value {
    let mut entry = json!({
        "fs_id": node.id, "path": node.path, "isdir": u8::from(node.content.is_none()), "ctime": now(), "mtime": now(),
    });
    if let Some(content) = &node.content {
        entry["server_filename"] = json!(node.name());
        entry["size"] = json!(node.size());
        entry["md5"] = json!(obfuscate(&content.listed_md5));
    }
    entry
}

/// The field `file`, which has to be the form's last.
fn file_field(request: &Request) -> Option<Bytes> {
    let kind = request.header("content-type")?.strip_prefix("multipart/form-data")?;
    let boundary = kind.split_once("boundary=")?.1.split(';').next()?.trim_matches('"');
    let body = request.body.strip_suffix(b"\r\n").unwrap_or(&request.body[..]);
    let body = body.strip_suffix(format!("\r\n--{boundary}--").as_bytes())?;
    let after = |from: usize, mark: &[u8]| {
        body[from..].windows(mark.len()).position(|window| window == mark).map(|at| from + at + mark.len())
    };
    let part = after(0, format!("--{boundary}\r\n").as_bytes())?;
    let start = after(after(part, b" name=\"file\"")?, b"\r\n\r\n")?;
    Some(request.body.slice(start..body.len()))
}

impl Upload {
    fn assemble(&self, hashes: &[String]) -> Result<Content, Refusal> {
        let block = |(index, hash): (usize, &String)| self.blocks.get(&index).filter(|block| block.md5 == *hash);
        let blocks: Option<Vec<&Content>> = hashes.iter().enumerate().map(block).collect();
        let blocks = blocks.ok_or(Refusal::BlockMissing)?;
        let parts: Vec<&[u8]> = blocks.iter().map(|block| &block.bytes[..]).collect();
        if parts.iter().map(|part| part.len() as u64).sum::<u64>() != self.size {
            return Err(Refusal::WrongSize);
        }
        if let [only] = blocks[..] {
            return Ok(only.clone());
        }
        if parts.iter().rev().skip(1).any(|part| part.len() < BLOCK_BYTES_MIN || part.len() != parts[0].len()) {
            return Err(Refusal::BlockTooSmall);
        }
        Ok(Content {
            listed_md5: md5_hex(json!(hashes).to_string().as_bytes()),
            ..Content::whole(parts.concat().into())
        })
    }
}

impl Baidu {
    fn on_taken(&self, form: Fields) -> Result<OnTaken, Refusal> {
        match form.get("rtype") {
            _ if form.is_on("is_revision") => Ok(OnTaken::Overwrite),
            None if self.is("rtype_default", "fails") => Ok(OnTaken::Fail),
            Some("0") => Ok(OnTaken::Fail),
            None | Some("1") => Ok(OnTaken::Rename),
            Some(rtype) if self.is("rtype_overwrite", rtype) => Ok(OnTaken::Overwrite),
            Some("2" | "3") => Ok(OnTaken::RenameIfDifferent),
            Some(_) => Err(Refusal::BadParameter),
        }
    }

    fn upload_path<'a>(&self, fields: Fields<'a>) -> Result<&'a str, Refusal> {
        let path = fields.text("path")?;
        self.disk.lock().check_names(path)?;
        self.reachable(path).map_err(|_| Refusal::UploadOutsideApp)
    }

    fn check_size(&self, size: u64) -> Result<(), Refusal> {
        match size {
            0 if self.is("empty_files", "refused") => Err(Refusal::BadParameter),
            _ if size > LIMITS[self.vip_type()].1 => Err(Refusal::FileTooLarge),
            _ => Ok(()),
        }
    }

    async fn commit(
        &self,
        path: &str,
        content: Option<Content>,
        times: Times,
        on_taken: OnTaken,
    ) -> Result<Value, Refusal> {
        self.check_parent(path)?;
        let on_taken = self.pass_guard(path, on_taken).await?;
        self.disk.lock().store(path, content, times, on_taken).map(|node| describe_new(&node))
    }

    fn known_content(&self, form: Fields, size: u64) -> Option<Content> {
        let (md5, slice_md5) = form.get("content-md5").zip(form.get("slice-md5"))?;
        let disk = self.disk.lock();
        let content = disk.below("").filter_map(|node| node.content.as_ref()).find(|content| content.md5 == md5)?;
        let slice = &content.bytes[..content.bytes.len().min(SLICE_BYTES)];
        (content.bytes.len() as u64 == size && md5_hex(slice) == slice_md5).then(|| content.clone())
    }

    pub(super) async fn precreate(&self, form: Fields<'_>) -> Result<Value, Refusal> {
        let (path, hashes) = (self.upload_path(form)?, block_list(form)?);
        let size = form.number("size")?.ok_or(Refusal::BadParameter)?;
        if form.text("isdir")? != "0" || !form.is_on("autoinit") {
            return Err(Refusal::BadParameter);
        }
        self.check_size(size)?;
        if hashes.len() > if self.is("blocks_max", "1024") { 1024 } else { 2048 } {
            return Err(Refusal::FileTooLarge);
        }
        let on_taken = match (form.get("rtype"), self.setting.switches.choice("precreate_rtype_0")) {
            (Some("0"), "refused") => return Err(Refusal::BadParameter),
            (Some("0"), "renames") => OnTaken::Rename,
            _ => self.on_taken(form)?,
        };
        if self.is("instant_upload", "on")
            && let Some(content) = self.known_content(form, size)
        {
            let info = self.commit(path, Some(content), local_times(form)?, on_taken).await?;
            return Ok(json!({"return_type": 2, "info": info}));
        }
        if on_taken == OnTaken::Fail && self.disk.lock().get(path).is_some() {
            return Err(Refusal::Taken);
        }
        self.disk.lock().check_room(size)?;

        let id = format!("N1-{:x}-{:016x}==", now(), fastrand::u64(..));
        let (block_count, epoch) = (hashes.len(), self.setting.switches.number("upload_epoch"));
        let mut uploads = self.uploads.lock();
        if uploads.len() >= UPLOADS_MAX {
            uploads.pop_first();
        }
        uploads.insert(id.clone(), Upload { path: path.into(), size, block_count, blocks: BTreeMap::new(), epoch });
        let wanted = if block_count == 1 && self.is("lone_block", "implied") { 0..0 } else { 0..block_count };
        Ok(json!({"return_type": 1, "path": path, "uploadid": id, "block_list": wanted.collect::<Value>()}))
    }

    fn with_upload<T>(&self, fields: Fields, work: impl FnOnce(&mut Upload) -> T) -> Result<T, Refusal> {
        let (path, epoch) = (self.upload_path(fields)?, self.setting.switches.number("upload_epoch"));
        let mut uploads = self.uploads.lock();
        let upload = uploads.get_mut(fields.text("uploadid")?);
        upload.filter(|upload| upload.path == path && upload.epoch == epoch).map(work).ok_or(Refusal::UnknownUpload)
    }

    pub(super) fn locate_upload(&self, request: &Request) -> Result<Value, Refusal> {
        let query = Fields(&request.query);
        self.upload_path(query)?;
        ["appid", "upload_version", "uploadid"].iter().try_for_each(|name| query.text(name).map(drop))?;
        let host = request.origin.split_once("://").map_or("", |(_, host)| host);
        // The first is not the one to use.
        let servers = json!([{"server": format!("http://{host}")}, {"server": format!("https://{host}")}]);
        Ok(json!({"error_code": 0, "error_msg": "", "servers": servers, "bak_servers": [], "expire": 60}))
    }

    pub(super) fn upload_block(&self, request: &Request) -> Result<Value, Refusal> {
        let query = Fields(&request.query);
        let (index, bytes) = query.number::<usize>("partseq")?.zip(file_field(request)).ok_or(Refusal::BadParameter)?;
        if query.text("type")? != "tmpfile" || index >= self.with_upload(query, |upload| upload.block_count)? {
            return Err(Refusal::BadParameter);
        }
        if bytes.len() > LIMITS[self.vip_type()].0 {
            return Err(Refusal::BlockTooLarge);
        }
        let block = Content::whole(bytes);
        let answer = json!({"md5": block.md5});
        self.with_upload(query, |upload| upload.blocks.insert(index, block))?;
        Ok(answer)
    }

    pub(super) async fn create(&self, form: Fields<'_>) -> Result<Value, Refusal> {
        let (path, times, on_taken) = (self.upload_path(form)?, local_times(form)?, self.on_taken(form)?);
        match form.text("isdir")? {
            "1" => return self.commit(path, None, times, on_taken).await,
            "0" => {}
            _ => return Err(Refusal::BadParameter),
        }
        let (hashes, upload) = (block_list(form)?, self.with_upload(form, |upload| upload.clone())?);
        if form.number("size")? != Some(upload.size) {
            return Err(Refusal::WrongSize);
        }
        let answer = self.commit(path, Some(upload.assemble(&hashes)?), times, on_taken).await?;
        self.uploads.lock().remove(form.text("uploadid")?);
        Ok(answer)
    }

    pub(super) async fn upload_whole(&self, request: &Request) -> Result<Value, Refusal> {
        let query = Fields(&request.query);
        let (path, bytes) = (self.upload_path(query)?, file_field(request).ok_or(Refusal::BadParameter)?);
        self.check_size(bytes.len() as u64)?;
        self.commit(path, Some(Content::whole(bytes)), Times::default(), parse_ondup(query.get("ondup"))?).await
    }
}
