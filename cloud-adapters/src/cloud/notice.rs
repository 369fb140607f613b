//! Reading a call to a webhook, which anyone on the internet may have made.

use super::profile::Profile;

const BODY_BYTES_MAX: usize = 1 << 20;
const QUERY_BYTES_MAX: usize = 4096;
const NAMES_MAX: usize = 10_000;
const NAME_BYTES_MAX: usize = 256;

pub struct NoticeCall<'a> {
    pub is_post: bool,
    /// Still percent-encoded, and without the `?`.
    pub query: &'a str,
    /// Is given names in lower case.
    pub header: &'a dyn Fn(&str) -> Option<String>,
    pub body: &'a [u8],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// To be sent back as `text/plain`. It is the caller's own text, so browsers must be told not to sniff it.
    Challenge(String),
    /// The accounts with these [`super::Holder`] ids have changed. The signature is right.
    Holders(Vec<String>),
    /// The subscriptions with these secrets have news. Nothing has been checked.
    Secrets(Vec<String>),
    Refused,
}

impl NoticeCall<'_> {
    pub(crate) fn parameter(&self, name: &str) -> Option<String> {
        form_urlencoded::parse(self.query.as_bytes()).find(|pair| pair.0 == name).map(|pair| pair.1.into_owned())
    }
}

fn distinct(mut names: Vec<String>) -> Vec<String> {
    names.retain(|name| (1..=NAME_BYTES_MAX).contains(&name.len()));
    names.sort();
    names.dedup();
    names.truncate(NAMES_MAX);
    names
}

impl Profile {
    pub fn read_notice(&self, app_secret: &str, call: &NoticeCall<'_>) -> Notice {
        if call.body.len() > BODY_BYTES_MAX || call.query.len() > QUERY_BYTES_MAX {
            return Notice::Refused;
        }
        match self.desk.read_notice(app_secret, call) {
            Some(Notice::Challenge(text)) if !text.is_empty() && !text.contains(char::is_control) => {
                Notice::Challenge(text)
            }
            Some(Notice::Holders(ids)) => Notice::Holders(distinct(ids)),
            Some(Notice::Secrets(secrets)) => match distinct(secrets) {
                secrets if secrets.is_empty() => Notice::Refused,
                secrets => Notice::Secrets(secrets),
            },
            _ => Notice::Refused,
        }
    }
}
