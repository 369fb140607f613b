//! Access to one replica, lent to a process that has no settings of its own.

use std::sync::Arc;

use async_trait::async_trait;
use protocol::{Fault, FaultKind};
use serde::{Deserialize, Serialize};

use crate::cloud::{LentFolder, Notes};
use crate::s3::{LentBucket, S3Bucket};
use crate::{Adapter, Network};

/// All that is needed to reach one bucket or cloud folder. It may hold S3 keys, so it has no `Debug`. It never holds a
/// cloud's tokens or client secret.
#[derive(Clone, Serialize, Deserialize)]
pub struct Lent(pub(crate) Access);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Access {
    Bucket(LentBucket),
    Folder(LentFolder),
}

/// The way to [`crate::cloud::Account::lend_token`] in the process that lent the access.
#[async_trait]
pub trait TokenLender: Send + Sync {
    /// An access token other than the one that the cloud has just `refused`.
    async fn token(&self, refused: Option<String>) -> Result<String, Fault>;
}

impl Lent {
    pub fn to_bytes(&self) -> Result<Vec<u8>, Fault> {
        postcard::to_stdvec(self).map_err(|error| Fault::other(format!("the access cannot be lent: {error}")))
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Fault> {
        postcard::from_bytes(bytes).map_err(|error| Fault::other(format!("the lent access is malformed: {error}")))
    }

    /// Sends nothing until it is opened. A bucket uses neither `lender` nor `notes`.
    pub fn adapter(
        &self,
        lender: Arc<dyn TokenLender>,
        notes: Notes,
        network: Network,
    ) -> Result<Arc<dyn Adapter>, Fault> {
        match &self.0 {
            Access::Bucket(_) => Ok(Arc::new(self.bucket(network)?)),
            Access::Folder(folder) => folder.adapter(lender, notes, network).map_err(unusable),
        }
    }

    pub fn bucket(&self, network: Network) -> Result<S3Bucket, Fault> {
        let Access::Bucket(bucket) = &self.0 else { return Err(unusable("it is no bucket".into())) };
        bucket.bucket(network).map_err(unusable)
    }
}

fn unusable(cause: String) -> Fault {
    Fault::new(FaultKind::Misconfigured, format!("the lent access is unusable: {cause}"))
}
