//! The fixed facts about one cloud.

use std::time::Duration;

use protocol::Fault;

use super::desk::Desk;
use super::request::{Reply, Request};
use super::vendor::{Vendor, Workplace};

pub struct Profile {
    /// What `type` says in a remote's settings.
    pub kind: &'static str,
    /// As people call it.
    pub title: &'static str,
    /// What `type` says in `rclone.conf`, if rclone knows this cloud.
    pub rclone_type: Option<&'static str>,
    /// Further settings that a remote of this kind may have.
    pub options: &'static [&'static str],
    pub(crate) sign_in: SignIn,
    pub(crate) token_place: TokenPlace,
    /// The domains, with all below them, that may be sent the access token.
    pub(crate) token_domains: &'static [&'static str],
    pub(crate) user_agent: &'static str,
    pub(crate) calls_at_once: usize,
    /// Sorts out the answers that mean the same on every route. For a streamed success the body is empty.
    pub(crate) triage: fn(&Request, &Reply) -> Triage,
    /// Does no I/O but reading its notes.
    pub(crate) vendor: fn(Workplace) -> Box<dyn Vendor>,
    pub(crate) desk: &'static dyn Desk,
}

impl Profile {
    pub fn needs_secret(&self) -> bool {
        self.sign_in.needs_secret
    }
}

/// In each address, `{NAME}` stands for the remote's option of that name, or else for its default here.
pub(crate) struct SignIn {
    pub authorize_url: &'static str,
    pub token_url: &'static str,
    pub device_url: Option<&'static str>,
    pub url_defaults: &'static [(&'static str, &'static str)],
    /// Sent as it is, with the vendor's own separator.
    pub scope: &'static str,
    pub authorize_parameters: &'static [(&'static str, &'static str)],
    pub pkce: bool,
    pub needs_secret: bool,
    /// `localhost` or `127.0.0.1`.
    pub redirect_host: &'static str,
    /// Zero if the vendor takes any port.
    pub redirect_port: u16,
    /// How to have the code shown for pasting: `Some(None)` by sending no redirect address, `Some(Some(_))` by sending
    /// that one. With `None` the user pastes the address that the browser was sent to.
    pub shown_code_redirect: Option<Option<&'static str>>,
    /// For a vendor that departs from the standard: its token and device calls are GETs with these fields as the query,
    /// after this function has reworded them. The first argument is the address.
    pub reword_as_get: Option<Reword>,
    /// A refresh token is spent by being sent, so a refresh whose answer is lost must not be repeated.
    pub refresh_spends_token: bool,
    pub web: WebSignIn,
}

/// How a server's members sign in, through an app that has a secret.
pub(crate) struct WebSignIn {
    /// Asked for as well, to learn who has signed in.
    pub identity_scope: Option<&'static str>,
    /// These take the place of the usual ones.
    pub authorize_parameters: &'static [(&'static str, &'static str)],
    pub pkce: bool,
}

pub(crate) type Reword = fn(&str, &mut Vec<(String, String)>);

pub(crate) enum TokenPlace {
    Bearer,
    Query(&'static str),
}

pub(crate) enum Triage {
    /// The caller makes sense of it, be it a success or an error of that route.
    Deliver,
    /// Nothing was done. The token is refreshed and the call sent again.
    TokenRefused,
    /// Nothing was done. The whole account waits, for as long as it was told to or else for longer each time.
    Throttled(Option<Duration>),
    /// The call may have been carried out. It is sent again only if it is repeatable.
    Failed(String),
    /// Nothing was done, and only signing in again helps. This says why.
    SignInEnded(&'static str),
    Fatal(Fault),
}
