//! From three trees to steps, with no I/O and no clock. Equal inputs give equal plans.
//!
//! A listing updates the seen tree (`observe`); moves that the replica does not tell are found by content (`renames`);
//! what differs between seen and base joins the head (`merge_engine::tree::absorb`); and what then differs between base
//! and head is delivered (`deliver`). All but the listing touch only changed entries and their ancestors.

pub(crate) mod deliver;
pub(crate) mod observe;
pub(crate) mod renames;
