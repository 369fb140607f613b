//! Replicas that differ in the ways that real ones do.

use cloud_adapters::memory::MemoryReplica;
use protocol::{Capabilities, NameRules};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Ids, folder moves and hard links.
    Disk,
    /// No ids and no folder moves, but revisions that follow content.
    Bucket,
    /// Ids and folder moves, but no links.
    Drive,
    /// A drive that ignores case and Unicode form, and refuses what Windows does.
    Fussy,
}

impl Kind {
    pub(crate) fn replica(self) -> MemoryReplica {
        let fussy = NameRules {
            ignores_case: true,
            ignores_unicode_form: true,
            forbidden: "\\:*?\"<>|".into(),
            windows_names: true,
            name_bytes_max: 255,
            ..NameRules::ANYTHING
        };
        let replica = MemoryReplica::new(Capabilities {
            moves_folders: self != Kind::Bucket,
            hard_links: self == Kind::Disk,
            retouches: self == Kind::Disk,
            revision_follows_content: self == Kind::Bucket,
            announces_changes: self != Kind::Bucket,
            names: if self == Kind::Fussy { fussy } else { NameRules::ANYTHING },
            file_bytes_max: None,
            hazard: None,
        });
        if self == Kind::Bucket { replica.without_keys() } else { replica }
    }
}
