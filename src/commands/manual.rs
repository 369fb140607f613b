//! `cloudweave completions` and `manual`, both made from the arguments' own descriptions.

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use clap::CommandFactory;

use crate::Failure;
use crate::arguments::Arguments;

pub fn completions(shell: clap_complete::Shell) -> ExitCode {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "cloudweave", &mut script);
    // A reader that has gone away, such as `head`, is no failure.
    let _ = std::io::stdout().write_all(&script);
    ExitCode::SUCCESS
}

pub fn write(folder: &Path) -> Result<ExitCode, Failure> {
    let written = std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(Arguments::command(), folder));
    written.map(|()| ExitCode::SUCCESS).map_err(|error| format!("cannot write in {}: {error}", folder.display()))
}
