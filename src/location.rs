//! Where a replica is, as typed and as remembered.

use std::fmt;
use std::path::{Component, Path, PathBuf};

use cloud_adapters::s3::S3Location;
use protocol::{MARKER_FOLDER, Name, RelPath};
use serde::{Deserialize, Serialize};

use crate::Failure;
use crate::remotes::is_remote_name;
use crate::state::Manifest;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Location {
    /// Absolute, with links resolved.
    Folder(PathBuf),
    S3 {
        bucket: String,
        prefix: String,
    },
    /// A folder in an account that the settings file describes.
    Remote {
        remote: String,
        path: RelPath,
    },
    /// A folder on the machine of one of a server's proxies.
    FolderAt {
        proxy: String,
        path: PathBuf,
    },
}

/// The absolute form of a path that need not exist, with links resolved as far as it does.
pub fn resolve(path: &Path) -> Result<PathBuf, Failure> {
    let absolute = std::path::absolute(path).map_err(|error| format!("{}: {error}", path.display()))?;
    let existing =
        absolute.ancestors().find_map(|above| Some((above.canonicalize().ok()?, absolute.strip_prefix(above).ok()?)));
    let (mut resolved, rest) = existing.unwrap_or((PathBuf::new(), &absolute));
    for step in rest.components() {
        match step {
            Component::ParentDir => drop(resolved.pop()),
            step => resolved.push(step),
        }
    }
    Ok(resolved)
}

impl Location {
    pub fn parse(typed: &Path) -> Result<Location, Failure> {
        let text =
            typed.to_str().ok_or_else(|| format!("{}: a replica's path has to be valid UTF-8", typed.display()))?;
        if text.get(..5).is_some_and(|scheme| scheme.eq_ignore_ascii_case("s3://")) {
            let S3Location { bucket, prefix } = S3Location::parse(&format!("s3://{}", &text[5..]))?;
            return Ok(Location::S3 { bucket, prefix });
        }
        if let Some(rest) = text.get(..8).filter(|scheme| scheme.eq_ignore_ascii_case("proxy://")).map(|_| &text[8..]) {
            let (proxy, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            let path: PathBuf = Path::new(path).components().collect();
            if proxy.is_empty()
                || path.file_name().is_none()
                || path.components().any(|step| step == Component::ParentDir)
            {
                return Err(format!("{text}: write a proxy's folder as proxy://NAME/its/whole/path"));
            }
            return Ok(Location::FolderAt { proxy: proxy.into(), path });
        }
        if let Some((remote, path)) =
            text.split_once(':').filter(|(remote, _)| !remote.contains('/') && !typed.is_absolute())
        {
            if !is_remote_name(remote) || path.starts_with("//") {
                return Err(format!(
                    "{text}: a replica is a folder, s3://BUCKET/PREFIX or REMOTE:/path. For a folder, start with ./"
                ));
            }
            let names = path.split('/').filter(|name| !name.is_empty()).map(Name::new);
            let path = names.collect::<Result<RelPath, _>>().map_err(|error| format!("{text}: {error}"))?;
            return Ok(Location::Remote { remote: remote.into(), path });
        }
        let path = resolve(typed)?;
        if path.to_str().is_none() {
            return Err(format!("{}: a replica's path has to be valid UTF-8", path.display()));
        }
        Ok(Location::Folder(path))
    }

    pub fn folder(&self) -> Option<&Path> {
        if let Location::Folder(path) = self { Some(path) } else { None }
    }

    pub fn remote(&self) -> Option<&str> {
        if let Location::Remote { remote, .. } = self { Some(remote) } else { None }
    }

    pub fn child(&self, name: &Name) -> Location {
        match self.clone() {
            Location::Folder(path) => Location::Folder(path.join(name.as_str())),
            Location::FolderAt { proxy, path } => Location::FolderAt { proxy, path: path.join(name.as_str()) },
            Location::S3 { bucket, prefix } => {
                Location::S3 { bucket, prefix: format!("{prefix}/{name}").trim_start_matches('/').into() }
            }
            Location::Remote { remote, path } => Location::Remote { remote, path: path.join(name) },
        }
    }

    pub fn contains(&self, other: &Location) -> bool {
        match (self, other) {
            (Location::Folder(outer), Location::Folder(inner)) => inner.starts_with(outer),
            (Location::FolderAt { proxy, path }, Location::FolderAt { proxy: other_proxy, path: inner }) => {
                proxy == other_proxy && inner.starts_with(path)
            }
            (Location::S3 { bucket, prefix }, Location::S3 { bucket: other_bucket, prefix: inner }) => {
                bucket == other_bucket && (prefix.is_empty() || format!("{inner}/").starts_with(&format!("{prefix}/")))
            }
            (Location::Remote { remote, path }, Location::Remote { remote: other_remote, path: inner }) => {
                // Most clouds ignore letter case.
                let folded = |path: &RelPath| format!("/{path}/").replace("//", "/").to_lowercase();
                remote == other_remote && folded(inner).starts_with(&folded(path))
            }
            _ => false,
        }
    }

    /// Names for its author, best first. A bucket goes by the bucket, since its prefix is often the folder's name.
    pub fn names(&self) -> impl Iterator<Item = String> {
        let steps: Vec<String> = match self {
            Location::Folder(path) => path.iter().skip(1).map(|step| step.to_string_lossy().into()).collect(),
            Location::FolderAt { proxy, path } => {
                vec![proxy.clone(), path.file_name().unwrap_or_default().to_string_lossy().into()]
            }
            Location::S3 { bucket, prefix } => {
                [bucket, prefix.rsplit('/').next().unwrap_or("")].map(String::from).into()
            }
            Location::Remote { remote, path } => {
                [remote, path.steps().next_back().unwrap_or("")].map(String::from).into()
            }
        };
        let tidy = |name: &String| name.replace(|c: char| c.is_control() || "[]+,:/\\".contains(c), "_");
        let steps: Vec<String> = steps.iter().filter(|step| !step.is_empty()).map(tidy).collect();
        let plain =
            if self.folder().is_some() { steps.last() } else { steps.first() }.cloned().unwrap_or("root".into());
        let longer = steps.last_chunk::<2>().map(|pair| pair.join("-"));
        std::iter::once(plain.clone()).chain(longer).chain((2..).map(move |number| format!("{plain}-{number}")))
    }

    pub fn check_is_not_at_proxy(&self) -> Result<(), Failure> {
        match self {
            Location::FolderAt { .. } => {
                Err(format!("{self}: a folder at a proxy needs a server; see `cloudweave shares add`"))
            }
            _ => Ok(()),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Location::Folder(path) => path.display().fmt(f),
            Location::FolderAt { proxy, path } => write!(f, "proxy://{proxy}{}", path.display()),
            Location::S3 { bucket, prefix } if prefix.is_empty() => write!(f, "s3://{bucket}"),
            Location::S3 { bucket, prefix } => write!(f, "s3://{bucket}/{prefix}"),
            Location::Remote { remote, path } => write!(f, "{remote}:/{path}"),
        }
    }
}

/// A replica within another would be copied into itself without end.
pub fn refuse_overlaps(locations: &[Location]) -> Result<(), Failure> {
    for (index, one) in locations.iter().enumerate() {
        for other in &locations[..index] {
            let (outer, inner) = if one.contains(other) { (one, other) } else { (other, one) };
            if outer == inner {
                return Err(format!("{outer} is given twice; name each replica once"));
            }
            if outer.contains(inner) {
                return Err(format!("{inner} is inside {outer}; choose replicas that do not contain one another"));
            }
        }
    }
    Ok(())
}

pub fn check_apart_from_state(folder: &Path, locations: &[Location]) -> Result<(), Failure> {
    for root in locations.iter().filter_map(Location::folder) {
        if folder.starts_with(root) && !folder.starts_with(root.join(MARKER_FOLDER)) {
            return Err(format!(
                "the state folder {} is inside the replica {}; give --state with a folder outside it",
                folder.display(),
                root.display()
            ));
        }
        if ["content", "proxy"].iter().any(|inner| root.starts_with(folder.join(inner))) {
            return Err(format!("the replica {} is among the stored content; choose another --state", root.display()));
        }
    }
    Ok(())
}

/// A replica that is new to the share and cannot be one is more likely a slip of the hand than something to wait for.
pub fn check_newcomers(locations: &[Location], known: Option<&Manifest>) -> Result<(), Failure> {
    let newcomers = || locations.iter().filter(|location| known.is_none_or(|manifest| !manifest.knows(location)));
    for path in newcomers().filter_map(Location::folder) {
        if path.exists() && !path.is_dir() {
            return Err(format!("{} is not a folder", path.display()));
        }
        if let Some(above) = path.parent().filter(|above| !above.is_dir()) {
            return Err(format!(
                "{}: there is no folder {}; check the path, or make it first",
                path.display(),
                above.display()
            ));
        }
    }
    if known.is_none() && locations.iter().all(|location| location.folder().is_some_and(|path| !path.exists())) {
        return Err(format!("none of the folders exists, not even {}; check the paths", locations[0]));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overlap_goes_by_whole_names() {
        for (one, other, overlaps) in [
            ("s3://bucket/a", "s3://bucket/a/b/", true),
            ("s3://bucket", "S3://bucket/a", true),
            ("s3://bucket/a", "s3://bucket/ab", false),
            ("s3://bucket/a", "s3://other/a", false),
            ("/no/such/a", "/no/such/b/../a/c", true),
            ("/no/such/a", "/no/such/ab", false),
            ("proxy://far/srv/a/", "PROXY://far/srv//a/b", true),
            ("proxy://far/srv/a", "proxy://near/srv/a", false),
            ("box:", "box:/a", true),
            ("box:/Paper/", "box:paper/a", true),
            ("box:/a", "other:/a", false),
        ] {
            let locations = [one, other].map(|typed| Location::parse(Path::new(typed)).unwrap());
            assert_eq!(refuse_overlaps(&locations).is_err(), overlaps, "{one} and {other}");
        }
    }
}
