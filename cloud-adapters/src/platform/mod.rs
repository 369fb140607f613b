//! All that differs between Unix and Windows, outside the Unix-only `local` adapter.
//!
//! Both halves give the same names. What each promises is written on the Unix one.

mod private_file;
mod stat;
#[cfg_attr(unix, path = "unix/mod.rs")]
#[cfg_attr(windows, path = "windows/mod.rs")]
mod system;

use std::path::PathBuf;
use std::sync::Arc;

pub use private_file::write_private;
use protocol::ReplicaId;
pub(crate) use stat::Stat;
pub use system::channel::{ClientEnd, Listener, connect, listening_process};
pub(crate) use system::files;
pub use system::files::{flush_folder, read_exact_at, write_all_at};
pub(crate) use system::private::create_private_file;
pub use system::private::{create_private_folder, make_file_private, open_lock_file};
pub(crate) use system::process::HOME_VARIABLE;
pub use system::process::{StopSignals, limit_heaps, shell, start_again, usual_browser};

use crate::portable::PortableFolder;
use crate::{Adapter, Network};

/// The adapter for a folder on this machine. `CLOUDWEAVE_PORTABLE_FOLDERS=1` gives Unix the one that Windows uses.
pub fn folder(root: PathBuf, replica: ReplicaId, network: Network) -> Arc<dyn Adapter> {
    #[cfg(unix)]
    if std::env::var_os("CLOUDWEAVE_PORTABLE_FOLDERS").is_none_or(|value| value != "1") {
        return Arc::new(crate::local::LocalDisk::new(root, replica).with_network(network));
    }
    Arc::new(PortableFolder::new(root, replica).with_network(network))
}
