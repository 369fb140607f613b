//! Agents, as real processes beside a real server.

mod members;
mod replicas;

use serde_json::Value;

use crate::workbench::{Running, Workbench};

/// Its folder has its name.
fn start_agent(bench: &Workbench, name: &str, flags: &[&str]) -> Running {
    let agent = bench.start(&[&["agent", name], flags].concat());
    bench.eventually(&format!("{name} to connect"), || status(bench, name)["agent"]["state"] == "connected");
    agent
}

fn status(bench: &Workbench, name: &str) -> Value {
    serde_json::from_str(&bench.run(&["agent", "status", name, "--json"]).out).unwrap_or_default()
}

fn survives_a_partition(way: &str) {
    let (bench, script) = (Workbench::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/agents/partition.py"));
    let mut python = bench.program(cloud_adapters::rig::tool("python"));
    let ran =
        python.args(["-B", script, env!("CARGO_BIN_EXE_cloudweave")]).arg(bench.path("")).arg(way).output().unwrap();
    assert!(ran.status.success(), "{}{}", String::from_utf8_lossy(&ran.stdout), String::from_utf8_lossy(&ran.stderr));
}

#[test]
fn an_agent_that_is_cut_off_killed_and_moved_converges() {
    survives_a_partition("udp");
}

#[test]
fn so_does_one_whose_network_blocks_udp() {
    survives_a_partition("https");
}
