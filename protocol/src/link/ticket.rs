//! A proxy serves another only what the control server has ordered that one to fetch. The order carries the proof.

use super::Subject;
use crate::ids::byte_array;
use crate::message::{Order, Original};
use crate::{Content, ProxyId, ShareId};

byte_array!(
    /// Lets one proxy fetch one thing from another, for as long as that other's session lasts.
    Ticket, 16
);

impl Ticket {
    pub(crate) const NONE: Ticket = Ticket([0; 16]);
}

/// Known to the control server and to one proxy, for one session.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub struct TicketKey(pub [u8; 32]);

impl TicketKey {
    fn ticket(&self, share: ShareId, asker: ProxyId, content: Option<Content>, file: Option<&Original>) -> Ticket {
        let hash =
            blake3::keyed_hash(&self.0, &postcard::to_stdvec(&(share, asker, content, file)).unwrap_or_default());
        Ticket(std::array::from_fn(|index| hash.as_bytes()[index]))
    }

    pub(super) fn admits(&self, share: ShareId, asker: ProxyId, subject: &Subject) -> bool {
        let right = self.ticket(share, asker, subject.content, subject.original.as_ref());
        // Hashes compare in constant time.
        blake3::hash(&right.0) == blake3::hash(&subject.ticket.0)
    }
}

impl Order {
    /// Gives each source a ticket under its proxy's key.
    pub fn issue_tickets(&mut self, key_of: impl Fn(ProxyId) -> Option<TicketKey>) {
        let (share, asker) = (self.share, self.proxy);
        self.work.for_each_source(|content, source| {
            if let Some(key) = key_of(source.proxy).filter(|_| source.proxy != asker) {
                source.ticket = key.ticket(share, asker, content, source.original.as_ref());
            }
        });
    }
}
