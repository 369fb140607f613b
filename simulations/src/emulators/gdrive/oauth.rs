//! Signing in to a Google account.

use std::collections::BTreeMap;

use serde_json::json;

use crate::emulators::grants::{Rotation, TokenState, Tokens};
use crate::emulators::wire::{Request, Response, is_web_address};
use crate::emulators::{CLIENT_ID, CLIENT_SECRET, Setting};

const DRIVE_SCOPE: &str = "https://www.googleapis.com/auth/drive";

type Form = BTreeMap<String, String>;

pub(super) fn serves(path: &str) -> bool {
    matches!(path, "/token" | "/revoke" | "/device" | "/device/code") || path.starts_with("/o/oauth2/")
}

fn refuse(status: u16, error: &str, description: &str) -> Response {
    Response::json(status, &json!({"error": error, "error_description": description}))
}

fn field<'a>(form: &'a Form, name: &str) -> &'a str {
    form.get(name).map_or("", String::as_str)
}

pub(super) fn serve(setting: &Setting, request: &Request) -> Response {
    let mut form = request.query.clone();
    form.extend(request.form());
    match (request.method.as_str(), request.path.as_str()) {
        ("GET", "/o/oauth2/v2/auth" | "/o/oauth2/auth") => authorize(setting, &form),
        ("POST", "/token" | "/o/oauth2/token") => token(setting, request, &form),
        ("POST", "/revoke") => revoke(setting, field(&form, "token")),
        ("POST", "/device/code") => start_device(setting, request, &form),
        ("GET", "/device") if setting.grants.approve_device(field(&form, "user_code")) => {
            Response::text(200, "The device is connected.")
        }
        _ => Response::text(404, "Not Found"),
    }
}

fn authorize(setting: &Setting, form: &Form) -> Response {
    let (redirect, challenge) = (field(form, "redirect_uri"), form.get("code_challenge"));
    if field(form, "client_id") != CLIENT_ID {
        return refuse(401, "invalid_client", "The OAuth client was not found.");
    }
    if !is_web_address(redirect) {
        return refuse(400, "redirect_uri_mismatch", "The redirect address is no web address.");
    }
    if field(form, "response_type") != "code" || challenge.is_some() && field(form, "code_challenge_method") != "S256" {
        return refuse(400, "invalid_request", "response_type must be code, and a challenge must be S256.");
    }
    if !field(form, "scope").split(' ').any(|scope| scope.starts_with(DRIVE_SCOPE)) {
        return refuse(400, "invalid_scope", "No scope of Drive was asked for.");
    }
    let mut query = form_urlencoded::Serializer::new(String::new());
    query.extend_pairs(form.get_key_value("state"));
    query.append_pair("code", &setting.grants.consent(Some(redirect), challenge.map(String::as_str)));
    query.append_pair("scope", field(form, "scope"));
    Response::redirect_with(redirect, &query.finish())
}

fn token(setting: &Setting, request: &Request, form: &Form) -> Response {
    let Setting { grants, switches, .. } = setting;
    let (id, secret) = request.client(form);
    if id.as_deref() != Some(CLIENT_ID) || secret.as_deref().is_some_and(|secret| secret != CLIENT_SECRET) {
        return refuse(401, "invalid_client", "Unauthorized");
    }
    if secret.is_none() && switches.choice("client_secret") == "required" {
        return refuse(400, "invalid_request", "client_secret is missing.");
    }
    let tokens = match field(form, "grant_type") {
        "authorization_code" => {
            let verifier = Some(field(form, "code_verifier")).filter(|verifier| (43..=128).contains(&verifier.len()));
            grants.redeem(field(form, "code"), Some(field(form, "redirect_uri")), verifier)
        }
        "refresh_token" => {
            let rotation = if switches.choice("refresh_token") == "kept" { Rotation::None } else { Rotation::SpendOld };
            grants.refresh(field(form, "refresh_token"), rotation)
        }
        "urn:ietf:params:oauth:grant-type:device_code" => match grants.poll_device(field(form, "device_code")) {
            Some(None) => return refuse(428, "authorization_pending", "Precondition Required"),
            outcome => outcome.flatten(),
        },
        _ => return refuse(400, "unsupported_grant_type", "Invalid grant_type."),
    };
    let Some(Tokens { access, refresh }) = tokens else {
        let status = if switches.choice("dead_token_status") == "400" { 400 } else { 401 };
        return refuse(status, "invalid_grant", "Token has been expired or revoked.");
    };
    let mut answer = json!({"access_token": access, "expires_in": 3599, "token_type": "Bearer", "scope": DRIVE_SCOPE});
    if let Some(refresh) = refresh {
        answer["refresh_token"] = refresh.into();
    }
    Response::json(200, &answer)
}

/// Either kind of token ends the whole grant.
fn revoke(setting: &Setting, token: &str) -> Response {
    let grants = &setting.grants;
    if grants.check(Some(token)) != TokenState::Valid && grants.refresh(token, Rotation::None).is_none() {
        return refuse(400, "invalid_token", "Token expired or revoked");
    }
    grants.revoke_all();
    Response::json(200, &json!({}))
}

fn start_device(setting: &Setting, request: &Request, form: &Form) -> Response {
    if request.client(form).0.as_deref() != Some(CLIENT_ID) {
        return refuse(401, "invalid_client", "The OAuth client was not found.");
    }
    let wants_everything = field(form, "scope").split(' ').any(|scope| scope == DRIVE_SCOPE);
    if wants_everything && setting.switches.choice("device_flow") == "narrow_scopes" {
        return refuse(400, "invalid_scope", "This scope is not allowed in the device flow.");
    }
    let ((device, typed), page) = (setting.grants.start_device(), format!("{}/device", request.origin));
    let answer =
        json!({"device_code": device, "user_code": typed, "verification_url": page, "expires_in": 1800, "interval": 5});
    Response::json(200, &answer)
}
