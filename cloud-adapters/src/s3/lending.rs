//! A bucket's address and present keys, for another process.

use std::time::Duration;

use protocol::{Fault, FaultKind};
use serde::{Deserialize, Serialize};

use super::credentials::{KeySource, Keys};
use super::member::Member;
use super::{S3Bucket, S3Location, S3Settings};
use crate::lent::Access;
use crate::{Lent, Network};

/// More would overflow the time limits that are multiples of it.
const PATIENCE_MAX: Duration = Duration::from_hours(24);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct LentBucket {
    bucket: String,
    prefix: String,
    endpoint: Option<String>,
    region: String,
    keys: Keys,
    virtual_host: Option<bool>,
    authorities: Option<Vec<u8>>,
    patience: Duration,
    member: Option<Member>,
}

impl S3Bucket {
    /// The borrower cannot renew the keys. Once they expire, it fails as `Misconfigured`.
    pub async fn lend(&self) -> Result<Lent, Fault> {
        let client = &self.0.client;
        let keys = client.credentials.latest().await.map_err(|cause| Fault::new(FaultKind::Misconfigured, cause))?;
        Ok(Lent(Access::Bucket(LentBucket {
            bucket: client.bucket.clone(),
            prefix: self.0.prefix.trim_end_matches('/').into(),
            endpoint: client.settings.endpoint.as_ref().map(ToString::to_string),
            region: client.region(),
            keys: Keys::clone(&keys),
            virtual_host: client.settings.virtual_host,
            authorities: client.authorities.clone(),
            patience: client.settings.patience,
            member: client.settings.member,
        })))
    }
}

impl LentBucket {
    pub(crate) fn bucket(&self, network: Network) -> Result<S3Bucket, String> {
        let Self { bucket, prefix, endpoint, region, keys, virtual_host, authorities, patience, member } = self.clone();
        let settings = S3Settings::checked(endpoint.as_deref(), &region, KeySource::Fixed(keys))?;
        let settings = S3Settings { virtual_host, patience: patience.min(PATIENCE_MAX), network, member, ..settings };
        S3Bucket::trusting(S3Location { bucket, prefix }, settings, authorities)
    }
}
