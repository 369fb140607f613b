//! Which paths of a replica are left alone.

use std::sync::Arc;

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use unicode_normalization::UnicodeNormalization;

use crate::{MARKER_FOLDER, RelPath};

pub const IGNORE_FILE: &str = ".cloudweaveignore";
pub const IGNORE_FILE_BYTES_MAX: u64 = 256 * 1024;

/// Editors' swap, lock and backup files, unfinished downloads, and system litter. A `!` rule takes any of them back.
const DEFAULTS: &[&str] = &[
    "*~",
    ".*.sw[a-p]",
    ".*.swx",
    "*.kate-swp",
    ".#*",
    "\\#*#",
    "~$*",
    "~*.tmp",
    ".~lock.*#",
    ".goutputstream-*",
    "*___jb_tmp___",
    "*___jb_old___",
    "*.crdownload",
    "*.crswap",
    ".DS_Store",
    "._*",
    ".Spotlight-V100",
    ".Trashes",
    ".Trash-*",
    ".fseventsd",
    ".TemporaryItems",
    "Thumbs.db",
    "ehthumbs.db",
    "desktop.ini",
    "$RECYCLE.BIN",
    "System Volume Information",
    "/lost+found",
    ".nfs[0-9a-f][0-9a-f][0-9a-f][0-9a-f]*",
    ".fuse_hidden*",
    ".dropbox",
    ".dropbox.cache",
];

/// The default rules, followed by those of a replica's `.cloudweaveignore`.
#[derive(Clone, Debug)]
pub struct IgnoreRules {
    text: Arc<str>,
    own: Arc<Gitignore>,
    defaults: Arc<Gitignore>,
    /// The only folders that the replica holds, unless there are none, each with its folded spelling.
    chosen: Arc<[(RelPath, String)]>,
}

/// With a slash at its end, so that one path starts with another only if it lies within that.
fn folded(path: &str) -> String {
    path.nfc().flat_map(char::to_lowercase).chain(['/']).collect()
}

impl IgnoreRules {
    /// The error names the line and the cause.
    pub fn new(text: &str) -> Result<Self, String> {
        let mut own = GitignoreBuilder::new(".");
        for (index, line) in text.lines().enumerate() {
            let line: String = line.nfc().collect();
            own.add_line(None, &line).map_err(|error| format!("line {}: {error}", index + 1))?;
        }
        let own = own.build().map_err(|error| error.to_string())?;
        Ok(Self { text: text.into(), own: Arc::new(own), ..Self::default() })
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// Leaves out all but these folders, in any letter case, and the way to them.
    pub fn within(self, chosen: &[RelPath]) -> Self {
        Self { chosen: chosen.iter().map(|path| (path.clone(), folded(path.as_str()))).collect(), ..self }
    }

    pub fn chosen(&self) -> Vec<RelPath> {
        self.chosen.iter().map(|(path, _)| path.clone()).collect()
    }

    /// Whether the path is outside the chosen folders. The rules' own file is always held.
    pub fn leaves_out(&self, path: &str, is_folder: bool) -> bool {
        if self.chosen.is_empty() || path == IGNORE_FILE {
            return false;
        }
        let path = folded(path);
        !self.chosen.iter().any(|(_, top)| path.starts_with(top) || (is_folder && top.starts_with(&path)))
    }

    /// Judges the last name only, for a walk that never enters an ignored folder.
    pub fn ignores_last(&self, path: &RelPath, is_folder: bool) -> bool {
        self.judge(path.as_str(), is_folder)
    }

    /// Whether the path, or any folder above it, is ignored.
    pub fn ignores(&self, path: &RelPath, is_folder: bool) -> bool {
        let text = path.as_str();
        text.match_indices('/').any(|(end, _)| self.judge(&text[..end], true)) || self.judge(text, is_folder)
    }

    /// For a path that may be a file or a folder, as in a watcher's hint.
    pub fn ignores_either(&self, path: &RelPath) -> bool {
        self.ignores(path, true) && self.ignores(path, false)
    }

    fn judge(&self, path: &str, is_folder: bool) -> bool {
        if path.rsplit('/').next().is_some_and(|name| name.eq_ignore_ascii_case(MARKER_FOLDER)) {
            return true;
        }
        if path.is_empty() {
            return false;
        }
        if self.leaves_out(path, is_folder) {
            return true;
        }
        let own = match path.is_ascii() {
            true => self.own.matched(path, is_folder),
            false => self.own.matched(path.nfc().collect::<String>(), is_folder),
        };
        if own.is_none() { self.defaults.matched(path, is_folder).is_ignore() } else { own.is_ignore() }
    }
}

impl Default for IgnoreRules {
    fn default() -> Self {
        static BUILT: std::sync::LazyLock<Arc<Gitignore>> = std::sync::LazyLock::new(|| {
            let mut builder = GitignoreBuilder::new(".");
            builder.case_insensitive(true).expect("setting a flag cannot fail");
            for rule in DEFAULTS {
                builder.add_line(None, rule).expect("the default rules are valid");
            }
            Arc::new(builder.build().expect("the default rules are valid"))
        });
        Self { text: "".into(), own: Arc::new(Gitignore::empty()), defaults: BUILT.clone(), chosen: [].into() }
    }
}

/// One pattern in gitignore form, for settings that go by path. Letter case does not matter.
#[derive(Clone, Debug)]
pub struct PathPattern(Arc<Gitignore>);

impl PathPattern {
    pub fn new(pattern: &str) -> Result<Self, String> {
        let mut builder = GitignoreBuilder::new(".");
        let pattern: String = pattern.nfc().collect();
        let built = builder.case_insensitive(true).and_then(|b| b.add_line(None, &pattern)).and_then(|b| b.build());
        match built.map_err(|error| error.to_string())? {
            matcher if matcher.num_ignores() == 1 => Ok(Self(Arc::new(matcher))),
            _ => Err(format!("`{pattern}` matches nothing")),
        }
    }

    /// Whether the pattern matches this file or a folder above it.
    pub fn matches(&self, file: &RelPath) -> bool {
        self.0.matched_path_or_any_parents(file.as_str().nfc().collect::<String>(), false).is_ignore()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn own_rules_follow_gitignore_and_override_the_defaults() {
        let rules = IgnoreRules::new("*.log\n!keep.log\n/build/\n!Thumbs.db\n!.cloudweave\ncafé\n").unwrap();
        for (path, ignored) in [
            ("a/x.log", true),
            ("a/keep.log", false),
            ("build/keep.log", true),
            ("build", false),
            ("a/build/x", false),
            ("Thumbs.db", false),
            ("a/Desktop.ini", true),
            ("p.md~", true),
            (".p.md.swp", true),
            ("#p.md#", true),
            ("a/.cloudweave/x", true),
            ("cafe\u{301}", true),
            (".cloudweaveignore", false),
        ] {
            assert_eq!(rules.ignores(&RelPath::new(path).unwrap(), false), ignored, "{path}");
        }
    }

    #[test]
    fn chosen_folders_leave_out_all_else_but_the_way_to_them() {
        let rules = IgnoreRules::new("*.log").unwrap().within(&[RelPath::new("Paper/Café").unwrap()]);
        let is_held = |(path, is_folder)| !rules.ignores(&RelPath::new(path).unwrap(), is_folder);
        assert!([("paper", true), ("paper/cafe\u{301}/a/b", false), (IGNORE_FILE, false)].into_iter().all(is_held));
        let others = [("paper", false), ("paper/notes", false), ("paper/café 2", true), ("paper/café/x.log", false)];
        assert!(!others.into_iter().any(is_held));
    }

    #[test]
    fn a_bad_rule_is_named_by_its_line() {
        assert!(IgnoreRules::new("fine\n[z-a]\n").unwrap_err().starts_with("line 2: "));
    }
}
