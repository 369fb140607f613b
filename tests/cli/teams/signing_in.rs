//! Links, OAuth, cookies, and what the server refuses to be.

use cloud_adapters::rig::free_port;
use serde_json::json;

use super::browser::{Browser, text};
use super::office::{NewServer, Office, printed_link, secret_of};
use crate::workbench::Workbench;

#[test]
fn the_first_link_makes_one_administrator() {
    let mut server = NewServer::start(&[]);
    let (link, browser) = (printed_link(&server.bench), server.browser());
    let follow = |browser: &Browser, link: &str| {
        browser.call("POST", "/sign-in/link", json!({ "secret": secret_of(link), "name": "Root" }))
    };
    browser.open(&link).is(200).says("Become the administrator");
    let cookie = follow(&browser, &link).is(200).header("set-cookie").to_owned();
    assert!(cookie.contains("HttpOnly") && cookie.contains("SameSite=Lax"), "{cookie}");
    follow(&server.browser(), &link).is(404);

    server.restart();
    assert_eq!(server.bench.text("sync.log").matches("/enter/").count(), 1);
    let (again, other) = (server.bench.run(&["admin", "link", "--state", "state"]).exits(0).out, server.browser());
    follow(&other, again.trim()).is(200);
    assert_eq!(other.get("/me"), browser.get("/me"));
    other.post("/me/sign-out", json!({ "everywhere": true }));
    browser.open("/api/v1/me").is(401);
}

#[test]
fn oauth_state_works_once_and_only_in_the_browser_that_began() {
    let office = Office::open(&[]);
    let (ada, victim, invitation) = (office.browser(), office.browser(), office.invitation(&office.team, "editor"));
    victim.consent("dropbox", "Victim", json!({}));
    let stolen = ada.consent("dropbox", "Ada", invitation.clone());
    victim.open(&stolen).is(403).says("another browser");
    ada.open(&stolen).is(403);
    ada.open(&ada.consent("dropbox", "Ada", invitation.clone()).replace("/oauth/dropbox", "/oauth/gdrive")).is(403);
    ada.open(&ada.consent("dropbox", "Ada&deny=1", invitation.clone())).is(403).says("did not give access");

    let back = ada.consent("dropbox", "Ada", invitation.clone());
    assert!(ada.open(&back).is(303).header("location").starts_with(&format!("{}/connect?account=", office.share)));
    ada.open(&back).is(403);
    victim.open("/api/v1/me").is(401);
    victim
        .call("POST", "/sign-in/consent", json!({ "cloud": "gdrive", "invitation": invitation["invitation"] }))
        .is(404);
}

#[test]
fn members_come_back_with_the_same_cloud_account_and_nobody_else_does() {
    let office = Office::open(&[]);
    for cloud in ["dropbox", "onedrive", "gdrive", "baidu"] {
        let (member, again, stranger) =
            (office.admit(&office.team, "Ada", cloud, "editor"), office.browser(), office.browser());
        assert_eq!(again.sign_in(cloud, "Ada", json!({ "next": "//other.example" })).is(303).header("location"), "/");
        assert_eq!(again.get("/me")["id"], json!(member.person));
        again.get(&format!("/me/accounts/{}/folders", member.account));
        stranger.sign_in(cloud, "Eve", json!({})).is(403).says("Nobody has joined");
        stranger.open("/api/v1/me").is(401);
        office.admin.sign_in(cloud, "Ada", json!({})).is(409).says("someone else");
    }
}

#[test]
fn an_invitation_expires_and_can_be_withdrawn_even_during_consent() {
    let office = Office::open(&[]);
    let (route, browser) = (format!("{}/invitations", office.team), office.browser());
    let brief = text(&office.admin.post(&route, json!({ "role": "viewer", "valid_seconds": 1 }))["link"]);
    let made = office.admin.post(&route, json!({ "role": "editor" }));
    browser.open(&text(&made["link"])).is(200).says("Ocean lab");
    let back = browser.consent("gdrive", "Ada", json!({ "invitation": secret_of(&text(&made["link"])) }));
    office.admin.call("DELETE", &format!("{route}/{}", text(&made["id"])), json!({})).is(200);
    browser.open(&back).is(404).says("withdrawn");
    assert_eq!(office.cloud("gdrive").grants_of("Ada").sign_ins(), 0);
    office.bench.eventually("the end of the invitation", || browser.open(&brief).status == 404);
}

#[test]
fn other_sites_can_change_nothing_and_guessing_is_slowed() {
    let office = Office::open(&[]);
    let (json, page) = (("content-type", "application/json"), ("x-cloudweave-page", "1"));
    let create =
        |headers: &[(&str, &str)]| office.admin.request("POST", "/api/v1/teams", headers, r#"{"name":"X"}"#).status;
    assert_eq!(create(&[json]), 403);
    assert_eq!(create(&[json, page, ("origin", "https://other.example")]), 403);
    assert_eq!(create(&[json, page, ("sec-fetch-site", "same-site")]), 403);
    assert_eq!(create(&[("content-type", "text/plain"), page]), 400);
    assert_eq!(create(&[json, page, ("host", "rebound.example")]), 421);
    assert_eq!(create(&[json, page, ("origin", &office.origin)]), 200);
    office.admin.request("POST", "/api/v1/teams", &[json, page], &" ".repeat(300_000)).is(413);
    let policy = office.admin.open("/").header("content-security-policy").to_owned();
    assert!(
        policy.contains("default-src 'none'")
            && policy.contains("frame-ancestors 'none'")
            && !policy.contains("unsafe")
    );

    // Without --behind-proxy, a claim to be forwarded counts for nothing.
    let guess = |n: u32| {
        office.admin.request(
            "POST",
            "/api/v1/sign-in/link",
            &[json, ("x-forwarded-for", &format!("127.0.1.{n}"))],
            r#"{"secret":"x"}"#,
        )
    };
    assert!((0..250).any(|n| guess(n).status == 429));
    office.admin.get("/me");
}

#[test]
fn beyond_loopback_it_needs_tls_or_a_proxy() {
    let bench = Workbench::new();
    let start = |flags: &[&str]| bench.run(&[&["server", "--listen", "127.0.0.1:0"], flags].concat()).exits(2);
    start(&["--http", "0.0.0.0:0"]).says("--tls-cert");
    start(&["--public-url", "https://sync.example"]).says("--tls-cert");
    start(&["--behind-proxy"]).says("--public-url");
    start(&["--behind-proxy", "--public-url", "http://sync.example"]).says("https://HOST");
    start(&["--tls-cert", "absent.pem", "--tls-key", "absent.pem"]).says("absent.pem");

    bench.shell(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -subj /CN=test \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE 2>/dev/null",
    );
    let address = format!("127.0.0.1:{}", free_port());
    let origin = format!("https://{address}");
    let _server = bench.start(&[
        "server",
        "--listen",
        &address,
        "--tls-cert",
        "cert.pem",
        "--tls-key",
        "key.pem",
        "--public-url",
        &origin,
    ]);
    let (link, browser) = (printed_link(&bench), Browser::trusting(&origin, Some(&bench.text("cert.pem"))));
    browser.open("/metrics").is(401);
    let answer = browser.call("POST", "/sign-in/link", json!({ "secret": secret_of(&link) })).is(200);
    assert!(answer.header("set-cookie").starts_with("__Host-") && answer.header("set-cookie").ends_with("Secure"));
    assert!(answer.header("strict-transport-security").starts_with("max-age"));
    let token = text(&browser.post("/me/tokens", json!({ "name": "shell" }))["token"]);
    bench.run(&["proxies", "--server", &origin, "--token", &token, "--ca-file", "cert.pem"]).exits(0).says("server");
}

#[test]
fn no_secret_is_stored_in_the_clear_and_another_key_is_refused() {
    let mut office = Office::open(&[]);
    let ada = office.join("Ada", "dropbox", "editor");
    let (token, invitation) =
        (text(&ada.post("/me/tokens", json!({ "name": "x" }))["token"]), office.invitation(&office.team, "viewer"));
    office.server.kill();
    let stored: Vec<u8> = office.bench.whole_tree("state").into_values().flatten().flatten().collect();
    let stored = String::from_utf8_lossy(&stored);
    assert!(stored.contains("Ocean lab"));
    for secret in ["refresh-", "access-", "emulated-secret", &token, &text(&invitation["invitation"])] {
        assert!(!stored.contains(secret), "{secret}");
    }
    office.bench.put("other.key", "0123456789abcdef0123456789abcdef\r\n");
    office
        .bench
        .run(&["server", "--state", "state", "--listen", "127.0.0.1:0", "--key-file", "other.key"])
        .exits(2)
        .says("another key");
}
