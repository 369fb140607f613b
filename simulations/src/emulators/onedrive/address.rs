//! What a URL's path refers to.

use percent_encoding::percent_decode_str;

use super::Visit;
use super::drive::Id;
use super::refusal::Refusal;

const FIRST_USER: u64 = 0x0c10_d3ea_b5f7_a2e4;
const BUSINESS_DRIVE: &str = "b!Q2xvdWR3ZWF2ZS1lbXVsYXRlZF9kcml2ZQ";
const BUSINESS_ITEM_PREFIX: &str = "01EMULATED";
const FIRST_ITEM_NUMBER: usize = 101;

pub enum Route {
    SignIn(String),
    Download(String),
    Upload(String),
    Monitor(String),
    User,
    Subscriptions(Option<String>),
    Drives,
    /// With no id, the user's own.
    Drive(Option<String>),
    Item(Address),
    Unknown,
}

pub struct Address {
    pub drive: Option<String>,
    /// An item's id, or `root`.
    pub start: String,
    pub path: Vec<String>,
    pub action: String,
    /// The argument of `delta(token='…')`.
    pub token: Option<String>,
}

impl Route {
    pub fn of(path: &str) -> Self {
        // Microsoft's SDKs encode even the colons and slashes of an address, so it is decoded before it is split.
        let Ok(path) = percent_decode_str(path).decode_utf8() else { return Self::Unknown };
        let segments: Vec<&str> = path.split('/').skip(1).collect();
        match segments.as_slice() {
            [_, "oauth2", "v2.0", step] | [step @ "devicelogin"] => Self::SignIn(step.to_string()),
            ["download", link] => Self::Download(link.to_string()),
            ["upload", key] => Self::Upload(key.to_string()),
            ["monitor", job] => Self::Monitor(job.to_string()),
            ["v1.0", "subscriptions"] => Self::Subscriptions(None),
            ["v1.0", "subscriptions", id] => Self::Subscriptions(Some(id.to_string())),
            ["v1.0", "me"] => Self::User,
            ["v1.0", "drives"] | ["v1.0", "me", "drives"] | ["v1.0", "sites", _, "drives"] => Self::Drives,
            ["v1.0", "drives", id, rest @ ..] => Self::in_drive(Some(id.to_string()), rest),
            ["v1.0", "me", "drive", rest @ ..] | ["v1.0", "sites", _, "drive", rest @ ..] => Self::in_drive(None, rest),
            _ => Self::Unknown,
        }
    }

    fn in_drive(drive: Option<String>, segments: &[&str]) -> Self {
        let text = match segments {
            [] | [""] => return Self::Drive(drive),
            ["items", rest @ ..] => rest.join("/"),
            ["root" | "root:", ..] => segments.join("/"),
            _ => return Self::Unknown,
        };
        let (start, rest) = text.split_at(text.find([':', '/']).unwrap_or(text.len()));
        let (path, action) =
            rest.strip_prefix(':').map_or(("", rest), |rest| rest.split_once(':').unwrap_or((rest, "")));
        let Some(action) = action.strip_prefix('/').or(action.is_empty().then_some("")) else { return Self::Unknown };
        let token = action.strip_prefix("delta(token=").and_then(|rest| rest.strip_suffix(')'));
        Self::Item(Address {
            drive,
            start: start.into(),
            path: path.split('/').filter(|name| !name.is_empty()).map(Into::into).collect(),
            action: if token.is_some() || action == "delta()" { "delta" } else { action }.into(),
            token: token.map(|token| token.trim_matches('\'').into()),
        })
    }
}

impl Visit<'_> {
    pub fn user_id(&self) -> String {
        format!("{:x}", FIRST_USER ^ u64::from(self.user.mark))
    }

    pub fn drive_id(&self) -> String {
        match (self.is_personal(), self.user.mark) {
            // The service sometimes leaves out this zero.
            (true, _) => format!("0{}", self.user_id()),
            (false, 0) => BUSINESS_DRIVE.into(),
            (false, mark) => format!("{BUSINESS_DRIVE}{mark:08x}"),
        }
    }

    pub fn item_id(&self, id: Id) -> String {
        let number = id + FIRST_ITEM_NUMBER;
        match self.is_personal() {
            true => format!("{}!{number}", self.user_id().to_uppercase()),
            false => format!("{BUSINESS_ITEM_PREFIX}{number:024}"),
        }
    }

    pub fn check_drive(&self, id: Option<&str>) -> Result<(), Refusal> {
        let is_ours = |id: &str| {
            id == self.drive_id() || (self.is_personal() && format!("{id:0>16}").eq_ignore_ascii_case(&self.drive_id()))
        };
        if id.is_none_or(is_ours) { Ok(()) } else { Err(Refusal::NOT_FOUND) }
    }

    /// The live item with this id, which may not be the alias `root`.
    pub fn item_with_id(&self, text: &str) -> Result<Id, Refusal> {
        let number = text.rsplit(|letter: char| !letter.is_ascii_digit()).next().and_then(|n| n.parse::<usize>().ok());
        let id = number.and_then(|number| number.checked_sub(FIRST_ITEM_NUMBER));
        id.filter(|id| self.state.drive.is_live(*id) && self.item_id(*id) == text).ok_or(Refusal::NOT_FOUND)
    }

    pub fn start_of(&self, address: &Address) -> Result<Id, Refusal> {
        if address.start == "root" { Ok(super::drive::ROOT) } else { self.item_with_id(&address.start) }
    }

    pub fn find(&self, address: &Address) -> Result<Id, Refusal> {
        self.state.drive.walk(self.start_of(address)?, &address.path).ok_or(Refusal::NOT_FOUND)
    }
}
