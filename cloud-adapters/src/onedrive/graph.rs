//! The addresses within one drive, and the plain calls to them.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use protocol::Fault;
use reqwest::Method;
use serde::Deserialize;
use serde_json::json;

use super::failure::fault;
use super::item::DriveItem;
use crate::cloud::kit::{Account, Reply, Request};

pub(super) const API: &str = "https://graph.microsoft.com/v1.0";
/// Always stated, since the default differs from route to route and can be to overwrite.
pub(super) const ON_CONFLICT: &str = "@microsoft.graph.conflictBehavior";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'!');
const PAGE_ITEMS: usize = 1000;
/// These stop a listing that never ends.
const ITEMS_MAX: usize = 5_000_000;
const PAGES_MAX: usize = 200_000;
/// About ten minutes.
const COPY_LOOKS_MAX: u32 = 100;

pub(super) fn escape(segment: &str) -> String {
    utf8_percent_encode(segment, ESCAPED).to_string()
}

#[derive(Deserialize)]
struct Page {
    value: Vec<DriveItem>,
    #[serde(rename = "@odata.nextLink")]
    next: Option<String>,
    #[serde(rename = "@odata.deltaLink")]
    cursor: Option<String>,
}

pub(super) enum Pages {
    All { items: Vec<DriveItem>, cursor: Option<String> },
    Refused(Box<Reply>),
}

#[derive(Clone)]
pub(super) struct Graph<'a> {
    pub account: &'a Account,
    drive_id: String,
    drive_url: String,
    is_patient: bool,
}

/// The item in a successful answer.
pub(super) fn item_in(reply: &Reply) -> Result<DriveItem, Fault> {
    if reply.is_success() { reply.json() } else { Err(fault(reply)) }
}

impl<'a> Graph<'a> {
    pub fn new(account: &'a Account, drive_id: &str) -> Self {
        Self {
            account,
            drive_id: drive_id.into(),
            drive_url: format!("{API}/drives/{}", escape(drive_id)),
            is_patient: false,
        }
    }

    /// Its calls wait out any throttling, for when stopping would leave a name vacant.
    pub fn patient(&self) -> Self {
        Self { is_patient: true, ..self.clone() }
    }

    pub fn top(&self, rest: &str) -> Request {
        Request::new(Method::GET, format!("{}/root{rest}", self.drive_url))
    }

    pub fn item(&self, method: Method, id: &str, rest: &str) -> Request {
        Request::new(method, format!("{}/items/{}{rest}", self.drive_url, escape(id)))
    }

    /// `action` is empty, or like `:/content`.
    pub fn named(&self, method: Method, folder: &str, name: &str, action: &str) -> Request {
        self.item(method, folder, &format!(":/{}{action}", escape(name)))
    }

    pub fn moving(&self, id: &str, into: &str, name: &str) -> Request {
        let place = json!({"parentReference": {"id": into}, "name": name});
        self.item(Method::PATCH, id, "").query(ON_CONFLICT, "fail").json(&place)
    }

    pub fn making_folder(&self, into: &str, name: &str) -> Request {
        self.item(Method::POST, into, "/children").json(&json!({"name": name, "folder": {}, ON_CONFLICT: "fail"}))
    }

    pub fn creating(&self, into: &str, name: &str, bytes: bytes::Bytes) -> Request {
        let request = self.named(Method::PUT, into, name, ":/content");
        request.query(ON_CONFLICT, "fail").file_bytes("application/octet-stream", bytes)
    }

    pub fn replacing(&self, id: &str, bytes: bytes::Bytes) -> Request {
        self.item(Method::PUT, id, "/content")
            .query(ON_CONFLICT, "replace")
            .file_bytes("application/octet-stream", bytes)
    }

    pub async fn send(&self, request: Request) -> Result<Reply, Fault> {
        self.account.send(&if self.is_patient { request.patient() } else { request }).await
    }

    pub async fn find(&self, request: Request) -> Result<Option<DriveItem>, Fault> {
        match self.send(request).await? {
            reply if reply.status == 404 => Ok(None),
            reply => Ok(Some(item_in(&reply)?).filter(|item| !item.is_deleted())),
        }
    }

    pub async fn get(&self, id: &str) -> Result<Option<DriveItem>, Fault> {
        self.find(self.item(Method::GET, id, "")).await
    }

    /// Sends a delete with no condition, so it is only for what nobody else knows of.
    pub async fn delete_ours(&self, request: Request) -> Result<(), Fault> {
        let reply = self.send(request.repeatable()).await?;
        if reply.is_success() || reply.status == 404 { Ok(()) } else { Err(fault(&reply)) }
    }

    /// A copy is made in the background, and reports through a link that needs no token.
    pub async fn copy(&self, id: &str, into: &str, name: &str) -> Result<DriveItem, Fault> {
        #[derive(Deserialize)]
        struct Report {
            status: String,
            #[serde(rename = "resourceId")]
            made: Option<String>,
        }
        let place = json!({"parentReference": {"driveId": self.drive_id, "id": into}, "name": name});
        let reply = self.send(self.item(Method::POST, id, "/copy").json(&place)).await?;
        let monitor = reply.header("location").filter(|_| reply.is_success()).ok_or_else(|| fault(&reply))?;
        for look in 0..COPY_LOOKS_MAX {
            let report: Report = self.send(Request::new(Method::GET, monitor).without_token()).await?.json()?;
            match (report.status.as_str(), report.made) {
                ("completed", Some(made)) => return self.get(&made).await?.ok_or_else(Fault::lost_race),
                ("failed", _) => break,
                _ => tokio::time::sleep(std::time::Duration::from_millis(50 << look.min(7))).await,
            }
        }
        Err(Fault::other("OneDrive made no copy"))
    }

    pub async fn pages(&self, mut request: Request) -> Result<Pages, Fault> {
        let mut items = Vec::new();
        for _ in 0..PAGES_MAX {
            // Without this a business drive hides its shortcuts, and their names would seem free.
            let reply = self.send(request.header("prefer", "Include-Feature=AddToOneDrive")).await?;
            if !reply.is_success() {
                return Ok(Pages::Refused(reply.into()));
            }
            let page: Page = reply.json()?;
            items.extend(page.value);
            match page.next {
                None => return Ok(Pages::All { items, cursor: page.cursor }),
                Some(_) if items.len() > ITEMS_MAX => break,
                Some(link) => request = Request::new(Method::GET, link),
            }
        }
        Err(Fault::other(format!("OneDrive's listing does not end within {ITEMS_MAX} items")))
    }

    pub async fn whole_drive(&self) -> Result<Pages, Fault> {
        self.pages(self.top("/delta").query("$top", PAGE_ITEMS)).await
    }

    pub async fn children(&self, folder: &str) -> Result<Vec<DriveItem>, Fault> {
        match self.pages(self.item(Method::GET, folder, "/children").query("$top", PAGE_ITEMS)).await? {
            Pages::All { items, .. } => Ok(items.into_iter().filter(|item| !item.is_deleted()).collect()),
            Pages::Refused(reply) if reply.status == 404 && self.get(folder).await?.is_none() => Ok(Vec::new()),
            Pages::Refused(reply) => Err(fault(&reply)),
        }
    }
}
