//! Reading a replica's ignore rules.

use cloud_adapters::Adapter;
use futures::TryStreamExt;
use parking_lot::Mutex;
use protocol::{
    Fault, FaultKind, IGNORE_FILE, IGNORE_FILE_BYTES_MAX, IgnoreRules, Item, Name, NameRules, RelPath, Revision, Scope,
    decode_settings_text,
};

/// The rules as last read, and the revision of their file.
#[derive(Default)]
pub struct RulesFile(Mutex<(Option<Revision>, IgnoreRules)>);

impl RulesFile {
    /// Rules that cannot be read stop the replica, for going on without them would spread what they keep back.
    pub async fn current(&self, adapter: &dyn Adapter, names: &NameRules, scope: &Scope) -> Result<IgnoreRules, Fault> {
        let unusable = |cause: String| Fault::new(FaultKind::Misconfigured, format!("{IGNORE_FILE}: {cause}"));
        let name = Name::new(IGNORE_FILE).map_err(|error| unusable(error.to_string()))?;
        let path = RelPath::ROOT.join(&names.stand_in(&name));
        let file = match adapter.stat_before_listing(&path, scope).await? {
            Some(Item::File(file)) => file,
            Some(Item::Folder { .. }) | None => return Ok(IgnoreRules::default()),
        };
        let (read_at, known) = self.0.lock().clone();
        if read_at.as_ref() == Some(&file.revision) {
            return Ok(known);
        }
        if file.size > IGNORE_FILE_BYTES_MAX {
            return Err(unusable(format!("it is larger than {} KiB", IGNORE_FILE_BYTES_MAX >> 10)));
        }
        let read = async {
            let range = (file.size > 0).then_some(0..file.size);
            adapter.read(&path, &file.revision, range).await?.bytes.map_ok(Vec::from).try_concat().await
        };
        let bytes = read.await.map_err(|fault| Fault::new(fault.kind, format!("{IGNORE_FILE}: {fault}")))?;
        let rules = decode_settings_text(&bytes).and_then(|text| IgnoreRules::new(&text)).map_err(unusable)?;
        *self.0.lock() = (Some(file.revision), rules.clone());
        Ok(rules)
    }
}
