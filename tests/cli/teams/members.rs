//! Joining, syncing, reconnecting and leaving.

use std::net::TcpListener;

use cloud_adapters::rig::S3Server;
use serde_json::{Value, json};

use super::browser::text;
use super::office::Office;

#[test]
fn four_clouds_stay_in_step_through_a_crash_and_leaving_takes_nothing_away() {
    let mut office = Office::open(&[]);
    let keeper = office.join("Keeper", "dropbox", "editor");
    let members = [("Ada", "dropbox"), ("Bo", "onedrive"), ("Cy", "gdrive"), ("Di", "baidu")]
        .map(|(name, cloud)| office.join(name, cloud, "editor"));
    office.put(&members[0], "a.txt", "one");
    members.iter().for_each(|member| office.gets(member, "a.txt", "one"));
    office
        .clouds
        .iter()
        .for_each(|cloud| members.iter().for_each(|member| cloud.grants_of(member.name).expire_access_tokens()));
    office.bench.eventually("rest", || office.status()["in_step"] == true);
    office.server.restart();
    office.put(&members[3], "a.txt", "two");
    members.iter().for_each(|member| office.gets(member, "a.txt", "two"));

    for (member, remover) in members.iter().zip([&*members[0], &office.admin, &*members[2], &office.admin]) {
        remover.call("DELETE", &format!("{}/members/{}", office.team, member.person), json!({})).is(200);
        assert_eq!(office.replica(member.name), Value::Null);
        let sign_ins = office.cloud(member.cloud).grants_of(member.name).sign_ins();
        assert_eq!(sign_ins == 0, member.cloud != "onedrive", "{} keeps {sign_ins}", member.cloud);
        assert_eq!(member.get("/me")["accounts"][0]["has_access"], false);
        office.put(member, "late.txt", "mine");
    }
    office.put(&keeper, "a.txt", "three");
    office.bench.eventually("the edit", || {
        office.admin.open(&format!("/api/v1{}/content?path=a.txt", office.share)).text == "three"
    });
    office.becomes(&keeper, "in_step");
    assert!(members.iter().all(|member| office.file(member, "a.txt").as_deref() == Some("two")));
    assert_eq!(office.file(&keeper, "late.txt"), None);
}

#[test]
fn the_preview_says_what_the_first_sync_then_does() {
    let office = Office::open(&[]);
    let (ada, bo) = (office.join("Ada", "dropbox", "editor"), office.admit(&office.team, "Bo", "gdrive", "editor"));
    [("ours.txt", "1"), ("same.txt", "22"), ("clash.bin", "\0a")]
        .iter()
        .for_each(|(path, text)| office.put(&ada, path, text));
    [("mine.txt", "333"), ("same.txt", "22"), ("clash.bin", "\0bb")]
        .iter()
        .for_each(|(path, text)| office.put(&bo, path, text));
    office.bench.eventually("three files", || office.status()["files"] == 3);
    assert_eq!(bo.get(&format!("/me/accounts/{}/folders", bo.account))["items"], json!(["Kelp"]));
    let preview =
        |folder: &str| bo.open(&format!("/api/v1{}/preview?account={}&folder={folder}", office.share, bo.account));
    let told = preview("/Kelp").json();
    let examples = ["incoming", "outgoing", "alike", "differing"].map(|kind| told[kind]["examples"].clone());
    assert_eq!(json!(examples), json!([["ours.txt"], ["mine.txt"], ["same.txt"], ["clash.bin"]]));
    assert_eq!(preview("/New").json()["incoming"]["files"], 3);
    assert_eq!(office.cloud("gdrive").outsider_of("Bo").snapshot("/").len(), 4, "a preview writes nothing");
    preview("/").is(400).says("everything in your cloud");
    preview("/a/../b").is(400);

    office.connect(&bo);
    office.gets(&ada, "mine.txt", "333");
    assert_eq!(
        (office.status()["files"].clone(), office.status()["conflicts"][0]["path"].clone()),
        (json!(5), json!("clash.bin"))
    );
    preview("/kelp/inner").is(409).says("already synced");
}

#[test]
fn a_viewers_changes_stay_with_the_viewer_until_a_promotion() {
    let office = Office::open(&[]);
    let (ada, vi) = (office.join("Ada", "dropbox", "editor"), office.join("Vi", "onedrive", "viewer"));
    office.put(&ada, "a.txt", "one");
    office.gets(&vi, "a.txt", "one");
    office.put(&vi, "a.txt", "mine");
    office.bench.eventually("the edit", || {
        vi.get(&format!("{}/status", office.share))["replicas"][1]["own_changes"] == json!(["a.txt"])
    });
    assert_eq!(office.replica("Vi")["own_changes"], json!([]));
    office.put(&ada, "a.txt", "two");
    office.gets(&vi, "a.txt", "two");
    assert_eq!(
        (office.file(&vi, "a (my version).txt").as_deref(), office.status()["files"].clone()),
        (Some("mine"), json!(1))
    );

    office.admin.call("PATCH", &format!("{}/members/{}", office.team, vi.person), json!({ "role": "editor" })).is(200);
    office.gets(&ada, "a (my version).txt", "mine");
}

#[test]
fn an_account_that_has_expired_is_reconnected_with_one_consent() {
    let office = Office::open(&[]);
    let ada = office.join("Ada", "dropbox", "editor");
    for (name, cloud) in [("Bo", "gdrive"), ("Cy", "baidu"), ("Di", "dropbox"), ("Ed", "onedrive")] {
        let member = office.join(name, cloud, "editor");
        office.cloud(cloud).grants_of(name).revoke_all();
        office.put(&ada, name, "while away");
        office.becomes(&member, "unavailable");
        assert!(!member.open(&office.share).says("Reconnect").text.contains("cloudweave login"));
        let purpose = json!({ "account": member.account, "next": office.share });
        member.sign_in(cloud, "Other", purpose.clone()).is(409).says("the account to reconnect");
        assert_eq!(member.sign_in(cloud, name, purpose).is(303).header("location"), office.share);
        office.gets(&member, name, "while away");
    }
}

#[test]
fn a_mass_delete_waits_for_its_member_or_an_owner() {
    let office = Office::open(&[]);
    let (ada, bo) = (office.join("Ada", "dropbox", "editor"), office.join("Bo", "dropbox", "editor"));
    (0..30).for_each(|number| office.put_quietly(&ada, &format!("d/{number}"), &format!("text {number}")));
    for (deletes, files) in [("undo", 30), ("confirm", 0)] {
        office.bench.eventually("the files", || office.status()["files"] == 30 && office.status()["in_step"] == true);
        assert!(office.cloud("dropbox").outsider_of("Ada").remove("/Kelp/d"));
        office.becomes(&ada, "deletes_held");
        ada.open(&office.share).says("30 of 30 files were deleted").says("Put the files back");
        let (route, decision) = (format!("{}/resume", office.share), json!({ "replica": "Ada", "deletes": deletes }));
        bo.call("POST", &route, decision.clone()).is(403);
        ada.post(&route, decision);
        office.bench.eventually("the end", || office.status()["files"] == files && office.status()["in_step"] == true);
        assert_eq!([&ada, &bo].map(|member| office.file(member, "d/7").is_some()), [files > 0; 2]);
    }
}

#[test]
fn a_bucket_joins_by_its_keys_and_only_at_an_address_that_is_allowed() {
    let (office, store) = (Office::open(&[]), S3Server::start());
    store.create_bucket("lab");
    let variable = |name: &str| store.environment().into_iter().find(|pair| pair.0 == name).unwrap().1;
    let (bo, invitation) = (office.browser(), office.invitation(&office.team, "editor"));
    let keys = |endpoint: &str, secret: &str, invitation: &Value| {
        json!({
            "name": "Bo", "endpoint": endpoint, "bucket": " lab ", "access_key_id": variable("AWS_ACCESS_KEY_ID"),
            "secret_access_key": secret, "invitation": invitation["invitation"],
        })
    };
    let (secret, canary) = (variable("AWS_SECRET_ACCESS_KEY"), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = canary.local_addr().unwrap().port();
    for host in ["127.0.0.1", "localhost", "0x7f.1", "[::ffff:127.0.0.1]"] {
        let refused = bo.call("POST", "/sign-in/keys", keys(&format!("https://{host}:{port}"), &secret, &invitation));
        assert_ne!(refused.says("private address").status, 200);
    }
    canary.set_nonblocking(true).unwrap();
    assert!(canary.accept().is_err(), "the server has connected");

    office.admin.call("PUT", "/private-hosts", json!({ "hosts": [store.endpoint()] })).is(200);
    bo.call("POST", "/sign-in/keys", keys(&store.endpoint(), "wrong", &invitation)).is(424);
    bo.post("/sign-in/keys", keys(&store.endpoint(), &secret, &invitation));
    let account = text(&bo.get("/me")["accounts"][0]["id"]);
    bo.post(&format!("{}/replicas", office.share), json!({ "account": account, "folder": "/kelp" }));
    let ada = office.join("Ada", "dropbox", "editor");
    office.put(&ada, "inner/a.txt", "one");
    let folders = || bo.get(&format!("/me/accounts/{account}/folders?path=kelp"))["items"].clone();
    office.bench.eventually("the folder", || folders() == json!(["inner"]));

    let cy = office.admit(&office.team, "Cy", "gdrive", "editor");
    cy.call("POST", "/sign-in/keys", keys(&store.endpoint(), &secret, &json!({}))).is(409);
    office.admin.call("DELETE", &format!("{}/members/{}", office.team, cy.person), json!({})).is(200);
    assert_eq!(office.cloud("gdrive").grants_of("Cy").sign_ins(), 0, "a token that no folder used is revoked too");

    let again = office.browser();
    again.call("POST", "/sign-in/keys", keys(&store.endpoint(), "wrong", &json!({}))).is(403);
    again.post("/sign-in/keys", keys(&format!("{}/", store.endpoint()), &secret, &json!({})));
    assert_eq!(again.get("/me")["name"], "Bo");
    office.admin.call("PUT", "/private-hosts", json!({ "hosts": [] })).is(200);
    office.bench.eventually("the end of the access", || office.replica("Bo")["state"] == "unavailable");
}
