//! Linux and macOS.

pub mod channel;
pub mod files;
pub mod private;
pub mod process;
