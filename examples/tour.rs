//! The main job from start to end, in a scratch folder, with an S3 server of its own on loopback.

use std::error::Error;
use std::path::PathBuf;
use std::process::Command;

use cloud_adapters::rig::S3Server;

const SYNC: &str = "cloudweave sync --once ./paper s3://team-bucket/paper ./another-copy";

fn main() -> Result<(), Box<dyn Error>> {
    let binary =
        PathBuf::from(std::env::args_os().nth(1).ok_or("give the path of the cloudweave binary")?).canonicalize()?;
    let inherited = std::env::var_os("PATH").unwrap_or_default();
    let path =
        std::env::join_paths(binary.parent().map(PathBuf::from).into_iter().chain(std::env::split_paths(&inherited)))?;
    let (scratch, server) = (tempfile::tempdir()?, S3Server::start());
    server.create_bucket("team-bucket");
    for line in [
        "mkdir paper && echo 'We measure the delay of ten services.' > paper/intro.md",
        SYNC,
        "echo 'We measure the latency of ten services.' > paper/intro.md",
        "echo 'We measure the delay of twelve services.' > another-copy/intro.md",
        SYNC,
        "cat paper/intro.md another-copy/intro.md",
        "cloudweave history intro.md",
    ] {
        println!("$ {line}");
        let mut shell = Command::new("sh");
        shell.args(["-c", line]).current_dir(&scratch).env_clear().envs(server.environment());
        if !shell.env("HOME", scratch.path()).env("PATH", &path).status()?.success() {
            return Err(format!("`{line}` failed").into());
        }
    }
    println!("\nThe program is {}", binary.display());
    Ok(())
}
