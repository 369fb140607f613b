//! Trees of lasting ids, and the rules by which one replica's changes join the head.
//!
//! The rules are those of GeoFS (Tao, Shapiro and Rancurel, 2015): no update is lost, and nothing appears that nobody
//! made. Bytes are out of reach here, so a matter that needs them comes back as an [`Ask`].

mod absorb;
mod collisions;
mod edits;
mod entries;
mod head;
mod places;
mod tracked;
mod view;

pub use absorb::{Ask, Context, Deferred, Policy, absorb};
pub use entries::{Entry, Place, Tree};
pub use head::{Conflict, ConflictKey, FileRef, Head, HeadChange, HeadEntry};
pub use tracked::Tracked;
pub use view::{ASIDE_PREFIX, Agreed, Fresh, Seen, View};
