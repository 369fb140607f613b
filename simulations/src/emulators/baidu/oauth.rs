//! Baidu's OAuth: every call is a GET, every grant needs the app's secret, and a refresh token works once.

use serde_json::json;

use crate::emulators::grants::{Rotation, Tokens};
use crate::emulators::wire::{Request, Response, is_web_address};
use crate::emulators::{CLIENT_ID, CLIENT_SECRET, Grants};

const ACCESS_LIFE_S: u64 = 30 * 24 * 3600;

/// An `error` and its description.
type Denial = (&'static str, &'static str);

pub(super) fn serve(grants: &Grants, request: &Request) -> Response {
    let outcome = match (request.method.as_str(), request.path.as_str()) {
        ("GET", "/oauth/2.0/authorize") => authorize(grants, request),
        ("GET", "/oauth/2.0/device/code") => start_device(grants, request),
        ("GET", "/oauth/2.0/token") => grant(grants, request).map(|tokens| {
            let answer = json!({
                "access_token": tokens.access, "refresh_token": tokens.refresh, "expires_in": ACCESS_LIFE_S,
                "scope": "basic netdisk",
            });
            Response::json(200, &answer)
        }),
        ("GET", "/device") => match grants.approve_device(request.param("code").unwrap_or_default()) {
            true => Ok(Response::text(200, "The device is signed in.")),
            false => Err(("invalid_request", "add ?code= with the code that the device shows")),
        },
        _ => Err(("invalid_request", "no such call")),
    };
    outcome.unwrap_or_else(|(error, description)| {
        let status = if error == "invalid_client" { 401 } else { 400 };
        Response::json(status, &json!({"error": error, "error_description": description}))
    })
}

fn check_opening(request: &Request, response_type: &str) -> Result<(), Denial> {
    if request.param("client_id") != Some(CLIENT_ID) {
        return Err(("invalid_client", "unknown client id"));
    }
    if request.param("response_type") != Some(response_type) {
        return Err(("unsupported_response_type", "wrong response_type"));
    }
    let has_netdisk = request.param("scope").is_some_and(|scope| scope.split([',', ' ']).any(|name| name == "netdisk"));
    has_netdisk.then_some(()).ok_or(("invalid_scope", "the netdisk scope is needed"))
}

fn authorize(grants: &Grants, request: &Request) -> Result<Response, Denial> {
    check_opening(request, "code")?;
    let redirect = request.param("redirect_uri").filter(|redirect| *redirect == "oob" || is_web_address(redirect));
    let redirect = redirect.ok_or(("invalid_request", "redirect_uri is neither oob nor a web address"))?;
    let code = grants.consent(Some(redirect), None);
    if redirect == "oob" {
        return Ok(Response::text(200, code));
    }
    let mut query = form_urlencoded::Serializer::new(String::new());
    query.append_pair("code", &code).extend_pairs(request.param("state").map(|state| ("state", state)));
    Ok(Response::redirect_with(redirect, &query.finish()))
}

fn start_device(grants: &Grants, request: &Request) -> Result<Response, Denial> {
    check_opening(request, "device_code")?;
    let ((device_code, user_code), page) = (grants.start_device(), format!("{}/device", request.origin));
    let answer = json!({
        "device_code": device_code, "user_code": user_code, "verification_url": page,
        "qrcode_url": format!("{page}?code={user_code}"), "expires_in": 300, "interval": 1,
    });
    Ok(Response::json(200, &answer))
}

fn grant(grants: &Grants, request: &Request) -> Result<Tokens, Denial> {
    let field = |name| request.param(name).unwrap_or_default();
    let is_our_app = field("client_id") == CLIENT_ID && field("client_secret") == CLIENT_SECRET;
    let wrong_app = ("invalid_client", "client authentication failed");
    match field("grant_type") {
        "refresh_token" => {
            // The token is spent even if the call then fails.
            let tokens = grants.refresh(field("refresh_token"), Rotation::SpendOld);
            if is_our_app { tokens.ok_or(("expired_token", "refresh token has been used")) } else { Err(wrong_app) }
        }
        _ if !is_our_app => Err(wrong_app),
        "authorization_code" => grants
            .redeem(field("code"), request.param("redirect_uri"), None)
            .ok_or(("invalid_grant", "invalid authorization code")),
        "device_token" => grants
            .poll_device(field("code"))
            .ok_or(("invalid_grant", "invalid device code"))?
            .ok_or(("authorization_pending", "the user has not yet approved")),
        _ => Err(("unsupported_grant_type", "unknown grant_type")),
    }
}
