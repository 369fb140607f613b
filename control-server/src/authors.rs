//! The names that changes go by when no replica made them.

pub(crate) const RESTORER: &str = "restore";
pub(crate) const RESOLVER: &str = "resolve";
pub(crate) const SYSTEM: &str = "cloudweave";

/// Whether it means something else in a history, or in `resolve --keep`, and so cannot be a replica's.
pub fn is_reserved_name(name: &str) -> bool {
    [RESTORER, RESOLVER, SYSTEM, "current", "other", "both"].contains(&name)
}
