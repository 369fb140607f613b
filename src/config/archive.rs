//! The bucket that `[history]` names.

use cloud_adapters::s3::S3Bucket;
use protocol::{Name, ShareId};

use crate::Failure;
use crate::location::Location;
use crate::reach::Reach;
use crate::remotes::Remotes;

#[derive(Clone)]
pub struct Archive {
    pub location: Location,
    /// The settings file's own, which no member's account can stand for.
    pub(super) remotes: Remotes,
}

impl Archive {
    /// Each share has a prefix of its own. Sends nothing.
    pub fn of_share(&self, share: ShareId) -> Result<S3Bucket, Failure> {
        let within = self.location.child(&Name::new(&share.to_string()).map_err(|error| error.to_string())?);
        match within.reach(&self.remotes).map_err(|cause| format!("the history's bucket: {cause}"))? {
            Reach::Bucket(bucket) => Ok(bucket),
            _ => Err(format!("the history's bucket: {} is not in S3", self.location)),
        }
    }
}
