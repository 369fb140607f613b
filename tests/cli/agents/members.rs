//! An agent in a team has its member's rights, and no more.

use std::net::SocketAddr;

use protocol::link::{AgentLink, Call, Endpoint, Identity, Key, Reply};
use protocol::{ReplicaId, ShareId};
use serde_json::json;

use super::{start_agent, status};
use crate::teams::browser::{RUNTIME, text};
use crate::teams::office::{Member, Office};
use crate::workbench::CONFIG;

fn link(office: &Office, member: &Member) -> String {
    text(&member.post(&format!("{}/agents", office.share), json!({ "name": "laptop" }))["link"])
}

#[test]
fn an_agent_follows_its_members_role() {
    let office = Office::open(&[]);
    let (ada, bo) = (office.join("Ada", "dropbox", "editor"), office.admit(&office.team, "Bo", "gdrive", "viewer"));
    let (bench, membership) = (&office.bench, format!("{}/members/{}", office.team, bo.person));
    office.put(&ada, "plan.txt", "one");
    let mut agent = start_agent(bench, "bo", &["--join", &link(&office, &bo)]);
    bench.eventually("the file", || bench.text("bo/plan.txt") == "one");
    bench.put("bo/own.txt", "a viewer's");
    bench.eventually("it stays", || bo.get(&format!("{}/status", office.share)).to_string().contains("own.txt"));
    assert!(!office.status().to_string().contains("own.txt") && office.file(&ada, "own.txt").is_none());
    bench.run(&["lock", "bo/plan.txt"]).exits(2).says("viewer");

    office.admin.call("PATCH", &membership, json!({ "role": "editor" })).is(200);
    office.gets(&ada, "own.txt", "a viewer's");
    bench.run(&["history", "bo/own.txt"]).exits(0).says("Bo on laptop");
    office.admin.call("DELETE", &membership, json!({})).is(200);
    assert_eq!(agent.0.wait().unwrap().code(), Some(2));
    assert_eq!(bench.names("bo"), ["own.txt", "plan.txt"]);
}

#[test]
fn an_agent_is_lent_no_members_cloud() {
    let office = Office::open(&[]);
    let ada = office.admit(&office.team, "Ada", "dropbox", "owner");
    let (replica, link): (_, AgentLink) = (office.connect(&ada), link(&office, &ada).parse().unwrap());
    let id = |text: &str| hex::FromHex::from_hex(text.rsplit('/').next().unwrap()).unwrap();
    let (share, replica, server) =
        (ShareId(id(&office.share)), ReplicaId(id(&replica)), SocketAddr::from(([127, 0, 0, 1], link.port)));
    RUNTIME.block_on(async {
        let (endpoint, key, secret) = (Endpoint::for_agent(None).unwrap(), Key::generate().unwrap(), link.token.secret);
        let join = async |call| {
            let (channel, authority) = endpoint.dial_server_to_join(server, &link.token).await.unwrap();
            (channel.call::<Reply>(&call).await, authority)
        };
        assert!(
            join(Call::Join { secret, public_key: key.public().unwrap() }).await.0.is_err(),
            "its link makes no proxy"
        );
        let (joined, authority) =
            join(Call::JoinAsAgent { secret, public_key: key.public().unwrap(), notifies_only: false }).await;
        let Ok(Reply::Joined { certificate, .. }) = joined else { panic!("it is refused") };
        endpoint.set_identity(Identity { authority, certificate, key }).unwrap();
        let channel = endpoint.dial_server(server).await.unwrap();
        assert!(matches!(channel.call(&Call::Hello { address: None }).await, Ok(Reply::Welcome { .. })));
        for call in [
            Call::Access { share, replica, serves: false },
            Call::Token { share, replica, refused: None },
            Call::Note { share, replica, key: "x".into(), bytes: None },
        ] {
            assert_eq!(channel.call::<Reply>(&call).await.err().unwrap().message, "an agent may not ask that");
        }
    });
}

#[test]
fn a_notice_that_comes_before_the_cloud_has_the_bytes_still_saves_the_poll() {
    let office = Office::open(&[]);
    let bench = &office.bench;
    // Baidu has no change feed, so only a notice can bring the change within the hour.
    bench.put(CONFIG, "[sync]\npoll = '1h'\n");
    let (ada, bo) = (office.join("Ada", "baidu", "editor"), office.join("Bo", "dropbox", "editor"));
    office.put(&ada, "plan.txt", "one");
    office.gets(&bo, "plan.txt", "one");
    bench.put("netdisk/plan.txt", "one");
    let _agent = start_agent(bench, "netdisk", &["--join", &link(&office, &ada), "--notify-only"]);

    bench.put("netdisk/plan.txt", "two");
    bench.put("netdisk/new/deep.txt", "three");
    std::thread::sleep(std::time::Duration::from_secs(2));
    office.put_quietly(&ada, "plan.txt", "two");
    office.put_quietly(&ada, "new/deep.txt", "three");
    office.gets(&bo, "plan.txt", "two");
    office.gets(&bo, "new/deep.txt", "three");
    assert_eq!(bench.whole_tree("netdisk").len(), 3, "it has written something");

    bench.run(&["lock", "netdisk/plan.txt"]).exits(0);
    assert_eq!(status(bench, "netdisk")["leases"][0]["person"], json!(ada.person));
}

#[test]
fn a_lock_from_the_dashboard_or_a_cloud_holds_through_a_restart_until_an_owner_breaks_it() {
    let mut office = Office::open(&[]);
    let (ada, bo) = (office.join("Ada", "onedrive", "editor"), office.join("Bo", "gdrive", "editor"));
    let (lock, unlock, plan) =
        (format!("{}/lock", office.share), format!("{}/unlock", office.share), json!({ "path": "plan.bin" }));
    office.put(&ada, "plan.bin", "\0one");
    office.gets(&bo, "plan.bin", "\0one");
    assert_eq!(ada.post(&lock, plan.clone())["holder"], "Ada");
    office.server.restart();
    let shows = |member, holder: &str| {
        office
            .bench
            .eventually(holder, || office.file(member, ".lock.plan.bin").is_some_and(|text| text.contains(holder)));
    };
    shows(&bo, "Ada");
    bo.call("POST", &lock, plan.clone()).is(409).says("locked by Ada");
    bo.call("POST", &unlock, plan.clone()).is(409);
    bo.call("POST", &unlock, json!({ "path": "plan.bin", "force": true })).is(403);

    office.put(&bo, "plan.bin", "\0Bo's");
    office.becomes(&bo, "waiting");
    assert!(bo.open(&office.share).is(200).text.contains("Waiting for it"));
    office.put(&ada, "plan.bin", "\0Ada's");
    office.bench.eventually("Ada's save", || office.status()["leases"][0]["size"] == 6);
    bo.call("POST", &format!("{}/restore", office.share), plan.clone()).is(409).says("locked by Ada");
    ada.post(&unlock, plan);
    office.gets(&bo, "plan.bin", "\0Ada's");
    assert_eq!(office.status()["conflicts"][0]["author"], "Bo");

    office.bench.eventually("the marker goes", || office.file(&bo, ".lock.plan.bin").is_none());
    office.put(&bo, ".lock.plan.bin", "");
    shows(&ada, "Bo");
    office.admin.post(&unlock, json!({ "path": "plan.bin", "force": true }));
    office.bench.eventually("it is broken", || office.file(&bo, ".lock.plan.bin").is_none());
}
