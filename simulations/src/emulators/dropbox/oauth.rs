//! The consent page and the token route.

use std::collections::BTreeSet;

use serde_json::json;

use super::view::account_id;
use crate::emulators::grants::{Rotation, Tokens};
use crate::emulators::wire::{Request, Response, is_web_address};
use crate::emulators::{CLIENT_ID, CLIENT_SECRET, Setting};

const SCOPES: &str = "account_info.read files.content.read files.content.write files.metadata.read";

/// What Dropbox remembers about a grant, beyond what every cloud does.
#[derive(Default)]
pub struct Consents {
    /// Codes that give no refresh token.
    online: BTreeSet<String>,
    /// Codes asked for without PKCE, and the refresh tokens that came of them.
    needing_secret: BTreeSet<String>,
}

impl Consents {
    /// With no redirect address, the page is the code to copy.
    pub fn authorize(&mut self, setting: &Setting, request: &Request) -> Response {
        let (redirect, challenge) = (request.param("redirect_uri"), request.param("code_challenge"));
        let is_known_scope = |scope: &str| SCOPES.split(' ').any(|known| known == scope);
        let checks = [
            ("client_id", request.param("client_id") == Some(CLIENT_ID)),
            ("response_type", request.param("response_type") == Some("code")),
            ("redirect_uri", redirect.is_none_or(is_web_address)),
            ("code_challenge_method", challenge.is_none() || request.param("code_challenge_method") == Some("S256")),
            ("state", request.param("state").is_none_or(|state| state.len() <= 500)),
            ("scope", request.param("scope").is_none_or(|scopes| scopes.split_whitespace().all(is_known_scope))),
        ];
        if let Some((name, _)) = checks.iter().find(|(_, holds)| !holds) {
            return Response::text(400, format!("Invalid {name}"));
        }
        let code = setting.grants.consent(redirect, challenge);
        self.online.extend((request.param("token_access_type") != Some("offline")).then(|| code.clone()));
        self.needing_secret.extend(challenge.is_none().then(|| code.clone()));
        let Some(redirect) = redirect else { return Response::text(200, code) };
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.append_pair("code", &code).extend_pairs(request.param("state").map(|state| ("state", state)));
        Response::redirect_with(redirect, &query.finish())
    }

    fn grant(&mut self, setting: &Setting, request: &Request) -> Result<Tokens, &'static str> {
        let mut form = request.form();
        form.extend(request.query.clone());
        let ((id, secret), field) = (request.client(&form), |name: &str| form.get(name).map(String::as_str));
        let is_refresh = match field("grant_type") {
            Some("refresh_token") => true,
            Some("authorization_code") => false,
            _ => return Err("unsupported_grant_type"),
        };
        let proof = field(if is_refresh { "refresh_token" } else { "code" }).ok_or("invalid_request")?;
        let needs_secret = self.needing_secret.contains(proof);
        if id.as_deref() != Some(CLIENT_ID) || secret.map_or(needs_secret, |secret| secret != CLIENT_SECRET) {
            return Err("invalid_client");
        }
        let tokens = match (is_refresh, setting.switches.choice("refresh_tokens")) {
            (true, "rotated") => setting.grants.refresh(proof, Rotation::SpendOld),
            (true, _) => setting.grants.refresh(proof, Rotation::None),
            (false, _) => setting.grants.redeem(proof, field("redirect_uri"), field("code_verifier")),
        };
        let mut tokens = tokens.ok_or("invalid_grant")?;
        tokens.refresh.take_if(|_| self.online.remove(proof));
        self.needing_secret.extend(tokens.refresh.clone().filter(|_| needs_secret));
        Ok(tokens)
    }

    pub fn token(&mut self, setting: &Setting, request: &Request) -> Response {
        let tokens = match self.grant(setting, request) {
            Ok(tokens) => tokens,
            Err(error) => return Response::json(400, &json!({"error": error})),
        };
        let lifetime_s = setting.switches.number("token_lifetime_s").unwrap_or(14_400);
        let mut answer = json!({
            "access_token": tokens.access, "token_type": "bearer", "expires_in": lifetime_s,
            "scope": SCOPES, "account_id": account_id(&setting.user), "uid": (u64::from(setting.user.mark) + 1).to_string(),
        });
        if let Some(refresh) = tokens.refresh {
            answer["refresh_token"] = refresh.into();
        }
        Response::json(200, &answer)
    }
}
