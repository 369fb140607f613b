//! Taking a remote's settings from the user's own `rclone.conf`. Its tokens are left alone, since a refresh by us could
//! spend one that rclone still needs.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use cloud_adapters::cloud::CLOUDS;
use etcetera::BaseStrategy;

use crate::Failure;
use crate::config::read_settings_file;
use crate::remotes::{RemoteTable, S3};

fn usual_file() -> Option<PathBuf> {
    let homes = etcetera::choose_base_strategy().ok()?;
    let candidates = [homes.config_dir().join("rclone/rclone.conf"), homes.home_dir().join(".rclone.conf")];
    candidates.iter().find(|file| file.exists()).or(candidates.first()).cloned()
}

pub fn import(file: Option<&Path>, remote: &str) -> Result<RemoteTable, Failure> {
    let file = file.map(Path::to_path_buf).or_else(usual_file).ok_or("give the file with --rclone-config")?;
    let text = read_settings_file(&file)?;
    convert(&text, remote).map_err(|cause| format!("{}: {cause}", file.display()))
}

fn convert(text: &str, remote: &str) -> Result<RemoteTable, String> {
    if text.lines().any(|line| line.starts_with("RCLONE_ENCRYPT_V")) {
        return Err(
            "it is encrypted; save the output of `rclone config show` and give that with --rclone-config".into()
        );
    }
    let (mut sections, mut section) = (BTreeMap::<&str, BTreeMap<String, &str>>::new(), "");
    for line in text.lines().map(str::trim).filter(|line| !line.starts_with(['#', ';'])) {
        if let Some(name) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            section = name.trim();
        } else if let Some((key, value)) = line.split_once('=').filter(|(_, value)| !value.trim().is_empty()) {
            sections.entry(section).or_default().insert(key.trim().to_ascii_lowercase(), value.trim());
        }
    }
    let names = || sections.keys().copied().collect::<Vec<_>>().join(", ");
    let found = sections
        .get(remote.trim_end_matches(':'))
        .ok_or_else(|| format!("it has no remote called {remote}, only: {}", names()))?;
    let rclone_type = found.get("type").map(|kind| kind.to_ascii_lowercase()).unwrap_or_default();
    let take = |keys: &[&str]| -> BTreeMap<String, String> {
        keys.iter().filter_map(|key| Some((key.to_string(), found.get(*key)?.to_string()))).collect()
    };
    if rclone_type == S3 {
        let mut settings = take(&["endpoint", "region", "access_key_id", "secret_access_key", "profile"]);
        if let Some(endpoint) = settings.get_mut("endpoint").filter(|endpoint| !endpoint.contains("://")) {
            endpoint.insert_str(0, "https://");
        }
        return Ok(RemoteTable { kind: S3.into(), settings });
    }
    let profile = CLOUDS.iter().find(|profile| profile.rclone_type == Some(&rclone_type));
    let profile =
        profile.ok_or_else(|| format!("{remote} is of type {rclone_type}, which Cloudweave does not sync"))?;
    if !found.contains_key("client_id") {
        let guide = format!("docs/clouds/{}.md", profile.kind);
        return Err(format!(
            "{remote} uses rclone's own app, which is not ours to use; register one as {guide} describes"
        ));
    }
    let settings = take(&["client_id", "client_secret"]).into_iter().chain(take(profile.options)).collect();
    Ok(RemoteTable { kind: profile.kind.into(), settings })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_s3_remote_is_taken_and_what_cannot_be_is_explained() {
        let text = "; mine\n[ box ]\nType = s3\nendpoint = s3.example\nsecret_access_key = a=b#c\nregion =\n[disk]\ntype = sftp\n";
        let settings =
            convert(text, "box:").ok().unwrap().settings.into_iter().map(|(key, value)| format!("{key} {value}"));
        assert_eq!(settings.collect::<Vec<_>>(), ["endpoint https://s3.example", "secret_access_key a=b#c"]);
        for (text, remote, why) in
            [(text, "disk", "type sftp"), (text, "x", "only: box, disk"), ("RCLONE_ENCRYPT_V0:\nabc", "x", "encrypted")]
        {
            assert!(convert(text, remote).err().unwrap().contains(why));
        }
    }
}
