//! The shared AWS `config` and `credentials` files.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

const FILE_BYTES_MAX: u64 = 4 << 20;

/// An indented setting is named after the one that it stands under, as in `s3.endpoint_url`.
type Section = BTreeMap<String, String>;

/// Where one profile is written down.
#[derive(Clone)]
pub struct ProfileFiles {
    pub name: String,
    pub config: Option<PathBuf>,
    pub credentials: Option<PathBuf>,
}

#[derive(Default)]
pub struct Profile {
    settings: Section,
    services: Section,
}

impl Profile {
    pub fn get(&self, name: &str) -> Option<String> {
        self.settings.get(name).filter(|value| !value.is_empty()).cloned()
    }

    pub fn endpoint(&self) -> Option<String> {
        let for_s3 = self.services.get("s3.endpoint_url").cloned().or_else(|| self.get("s3.endpoint_url"));
        for_s3.or_else(|| self.get("endpoint_url"))
    }
}

impl ProfileFiles {
    /// `None` if neither file has the profile.
    pub fn load(&self) -> Result<Option<Profile>, String> {
        let mut config = read(self.config.as_deref())?;
        let parts = [
            config.remove("default").filter(|_| self.name == "default"),
            config.remove(&format!("profile {}", self.name)),
            read(self.credentials.as_deref())?.remove(&self.name),
        ];
        if parts.iter().all(Option::is_none) {
            return Ok(None);
        }
        let settings: Section = parts.into_iter().flatten().flatten().collect();
        let services = settings.get("services").and_then(|name| config.remove(&format!("services {name}")));
        Ok(Some(Profile { settings, services: services.unwrap_or_default() }))
    }
}

fn read(path: Option<&Path>) -> Result<BTreeMap<String, Section>, String> {
    let Some(path) = path else { return Ok(BTreeMap::new()) };
    let mut bytes = Vec::new();
    let text = match std::fs::File::open(path).and_then(|file| file.take(FILE_BYTES_MAX).read_to_end(&mut bytes)) {
        Ok(_) => protocol::decode_settings_text(&bytes),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(String::new()),
        Err(error) => Err(error.to_string()),
    };
    text.and_then(|text| parse(&text)).map_err(|cause| format!("cannot read {}: {cause}", path.display()))
}

/// An error gives only a line's number, since the line may hold a secret.
fn parse(text: &str) -> Result<BTreeMap<String, Section>, String> {
    let mut sections = BTreeMap::<String, Section>::new();
    let mut section = None;
    // The setting without a value that deeper lines stand under, and its own indentation.
    let mut group: Option<(String, usize)> = None;
    for (index, raw) in text.lines().enumerate() {
        let line = raw.trim();
        if line.is_empty() || line.starts_with(['#', ';']) {
            continue;
        }
        if let Some((heading, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            let words: Vec<_> = heading.split_whitespace().map(|word| word.trim_matches(['"', '\''])).collect();
            section = Some(sections.entry(words.join(" ")).or_default());
            group = None;
            continue;
        }
        let (Some(section), Some((name, value))) = (&mut section, line.split_once(['=', ':'])) else {
            return Err(format!("line {} is neither a [section] nor a setting in one", index + 1));
        };
        let (mut name, value) = (name.trim().to_ascii_lowercase(), value.trim());
        let indentation = raw.len() - raw.trim_start().len();
        match &group {
            Some((above, depth)) if indentation > *depth => name = format!("{above}.{name}"),
            _ => group = value.is_empty().then(|| (name.clone(), indentation)),
        }
        section.insert(name, value.to_owned());
    }
    Ok(sections)
}
