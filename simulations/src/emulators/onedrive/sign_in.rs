//! The Microsoft identity platform.

use std::collections::BTreeMap;

use serde_json::json;

use super::OneDrive;
use crate::emulators::grants::{Rotation, Tokens};
use crate::emulators::wire::{Request, Response, is_web_address};
use crate::emulators::{CLIENT_ID, CLIENT_SECRET};

const USUAL_SCOPE: &str = "Files.ReadWrite offline_access";

fn refuse(error: &str, description: &str) -> Response {
    let status = if error == "invalid_client" { 401 } else { 400 };
    Response::json(status, &json!({"error": error, "error_description": description}))
}

fn grant(tokens: Tokens, scope: &str) -> Response {
    let mut answer = json!({"token_type": "Bearer", "scope": scope, "expires_in": 3600, "access_token": tokens.access});
    if scope.split(' ').any(|one| one == "offline_access") {
        answer["refresh_token"] = tokens.refresh.into();
    }
    Response::json(200, &answer)
}

impl OneDrive {
    pub(super) fn sign_in(&self, step: &str, request: &Request) -> Response {
        let form = request.form();
        let (client, secret) = request.client(&form);
        let is_known = client.as_deref() == Some(CLIENT_ID) && secret.is_none_or(|secret| secret == CLIENT_SECRET);
        match (request.method.as_str(), step) {
            ("GET", "authorize") => self.authorize(request),
            ("GET", "devicelogin") => match request.param("otc").or(request.param("user_code")) {
                Some(code) if self.setting.grants.approve_device(code) => Response::text(200, "You are signed in."),
                _ => Response::text(400, "Add ?otc= and the code that the app shows to this address."),
            },
            ("POST", _) if !is_known => refuse("invalid_client", "The app or its secret is unknown."),
            ("POST", "devicecode") => self.start_device(request, &form),
            ("POST", "token") => self.token(&form),
            _ => refuse("invalid_request", "There is no such endpoint."),
        }
    }

    fn authorize(&self, request: &Request) -> Response {
        let redirect = request.param("redirect_uri").filter(|redirect| is_web_address(redirect));
        let (Some(redirect), Some(CLIENT_ID)) = (redirect, request.param("client_id")) else {
            return Response::text(400, "The app is unknown, or its redirect address is no web address.");
        };
        let challenge = request.param("code_challenge");
        let is_sound = request.param("response_type") == Some("code")
            && (challenge.is_none() || request.param("code_challenge_method") == Some("S256"));
        let mut query = form_urlencoded::Serializer::new(String::new());
        match request.param("scope").filter(|_| is_sound) {
            Some(scope) => {
                let code = self.setting.grants.consent(Some(redirect), challenge);
                query.append_pair("code", &code);
                self.scopes.lock().insert(code, scope.into());
            }
            None => _ = query.append_pair("error", "invalid_request"),
        }
        query.extend_pairs(request.param("state").map(|state| ("state", state)));
        Response::redirect_with(redirect, &query.finish())
    }

    fn start_device(&self, request: &Request, form: &BTreeMap<String, String>) -> Response {
        let Some(scope) = form.get("scope") else { return refuse("invalid_request", "A scope is needed.") };
        let (device_code, user_code) = self.setting.grants.start_device();
        self.scopes.lock().insert(device_code.clone(), scope.clone());
        let page = format!("{}/devicelogin", request.origin);
        let answer = json!({
            "device_code": device_code,
            "user_code": user_code,
            "verification_uri": page,
            "expires_in": 900,
            "interval": 1,
            "message": format!("Open {page}?otc={user_code} to sign in."),
        });
        Response::json(200, &answer)
    }

    fn token(&self, form: &BTreeMap<String, String>) -> Response {
        let (grants, field) = (&self.setting.grants, |name: &str| form.get(name).map(String::as_str));
        let scope_of = |code: &str| self.scopes.lock().remove(code).unwrap_or_default();
        let granted = match (field("grant_type").unwrap_or_default(), field("code"), field("device_code")) {
            ("authorization_code", Some(code), _) => {
                grants.redeem(code, field("redirect_uri"), field("code_verifier")).zip(Some(scope_of(code)))
            }
            ("refresh_token", ..) => {
                let tokens = field("refresh_token").and_then(|token| grants.refresh(token, Rotation::KeepOld));
                tokens.zip(Some(USUAL_SCOPE.into()))
            }
            ("urn:ietf:params:oauth:grant-type:device_code", _, Some(code)) => match grants.poll_device(code) {
                Some(Some(tokens)) => Some((tokens, scope_of(code))),
                Some(None) => return refuse("authorization_pending", "The user has not finished signing in."),
                None => return refuse("bad_verification_code", "The device code is unknown."),
            },
            _ => return refuse("invalid_request", "The grant is of an unknown type, or lacks its code."),
        };
        match granted {
            Some((tokens, scope)) => grant(tokens, &scope),
            None => refuse("invalid_grant", "The grant has expired or was revoked."),
        }
    }
}
