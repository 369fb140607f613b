//! The page on which a person says who they are, and allows the app or not. The vendor's own code does the rest.

use super::users::Users;
use super::wire::{Request, Response};
use super::{CLIENT_ID, Call, Kind};

const STYLE: &str = "body{margin:0;background:#f1f3f6;color:#1c2430;font:16px/1.5 system-ui,sans-serif}\
    main{max-width:24rem;margin:10vh auto;padding:2rem;background:#fff;border-radius:12px;box-shadow:0 2px 12px #0002}\
    h1{margin:0;font-size:1.4rem}p{color:#4a5565}label{display:block;font-weight:600}\
    input{box-sizing:border-box;width:100%;margin:.3rem 0 1rem;padding:.55rem;font:inherit;border:1px solid #8893a3;border-radius:6px}\
    button{margin:0 .5rem .5rem 0;padding:.5rem 1.1rem;font:inherit;color:inherit;background:#fff;border:1px solid #8893a3;\
    border-radius:6px;cursor:pointer}.first{color:#fff;background:#1a5fd0;border-color:#1a5fd0}";

pub(super) fn is_asked_for(request: &Request, call: Call) -> bool {
    call == Call::SignIn
        && request.method == "GET"
        && ["/authorize", "/auth"].iter().any(|end| request.path.ends_with(end))
}

fn escaped(text: &str) -> String {
    let escape = |c: char| if "&<>\"'".contains(c) { format!("&#{};", u32::from(c)) } else { c.into() };
    text.chars().map(escape).collect()
}

fn page(kind: &Kind, users: &Users, request: &Request) -> Response {
    let carried = request.query.iter().filter(|(name, _)| !["user", "deny"].contains(&name.as_str()));
    let hidden: String = carried
        .map(|(name, value)| format!(r#"<input type="hidden" name="{}" value="{}">"#, escaped(name), escaped(value)))
        .collect();
    let names = users.all().into_iter().map(|user| escaped(&user.setting.user.name));
    let known: String = names.map(|name| format!(r#"<button name="user" value="{name}">{name}</button>"#)).collect();
    let title = kind.title;
    let html = format!(
        r#"<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width,initial-scale=1">
<title>Emulated {title}</title><link rel="icon" href="data:,"><style>{STYLE}</style>
<main><h1>Emulated {title}</h1>
<p>This is an emulated {title}, not the real one. It needs no password, and a new name gets an empty account.</p>
<p>The app <b>{CLIENT_ID}</b> asks to read and change your files.</p>
<form>{hidden}<label for="user">Your name</label><input type="text" id="user" name="user" maxlength="64" required autofocus>
<button type="submit" class="first">Allow</button><button type="submit" name="deny" value="1" formnovalidate>Deny</button></form>
<form>{hidden}<p>Or continue as</p>{known}</form></main></html>
"#
    );
    Response::text(200, html)
        .with("content-type", "text/html; charset=utf-8")
        .with("content-security-policy", "default-src 'none'; style-src 'unsafe-inline'; img-src data:")
        .with("cache-control", "no-store")
}

fn denial(request: &Request) -> Response {
    let Some(redirect) = request.param("redirect_uri").filter(|redirect| *redirect != "oob") else {
        return Response::text(200, "Access was denied.");
    };
    let mut query = form_urlencoded::Serializer::new(String::new());
    query.append_pair("error", "access_denied").extend_pairs(request.param("state").map(|state| ("state", state)));
    Response::redirect_with(redirect, &query.finish())
}

pub(super) async fn serve(kind: &Kind, users: &Users, request: Request) -> Response {
    // What the vendor would refuse is shown no page, makes no user, and is sent to no address of its choosing.
    let trial = users.nobody().handle(request.clone()).await;
    let location = trial.headers.get("location").and_then(|location| location.to_str().ok());
    if trial.status >= 400 || location.is_some_and(|location| location.contains("error=invalid_request")) {
        return trial;
    }
    match request.param("user").filter(|name| !name.trim().is_empty()) {
        _ if request.param("deny").is_some() => denial(&request),
        Some(name) => match users.named(name) {
            Ok(user) => user.handle(request).await,
            Err(cause) => Response::text(400, cause),
        },
        None if users.first.setting.switches.choice("consent") == "ask" => page(kind, users, &request),
        None => users.first.handle(request).await,
    }
}
