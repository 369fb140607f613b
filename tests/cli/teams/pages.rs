//! The pages in headless Chromium. `CLOUDWEAVE_SCREENSHOTS=FOLDER` keeps a picture of each.

use cloud_adapters::rig::tool;
use serde_json::json;

use super::office::{NewServer, printed_link};

#[test]
fn a_new_team_goes_from_set_up_to_a_restored_version_in_a_browser() {
    let server = NewServer::start(&[]);
    let describe = |cloud: &simulations::emulators::Emulator| {
        let authority = server.bench.text(&format!("{}/ca.pem", cloud.kind.name));
        (cloud.kind.name.to_owned(), json!({ "origin": cloud.setting().origin, "authority": authority }))
    };
    let clouds = serde_json::Value::from_iter(server.clouds.iter().map(describe));
    let mut journey = server.bench.program(tool("python"));
    journey.args([
        "-B",
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/teams/journey.py"),
        &printed_link(&server.bench),
        &clouds.to_string(),
    ]);
    let output = journey.args(std::env::var("CLOUDWEAVE_SCREENSHOTS")).output().unwrap();
    assert!(output.status.success(), "{}\n{}", String::from_utf8_lossy(&output.stderr), server.bench.text("sync.log"));
}
