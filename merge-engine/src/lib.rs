//! Text, structured and tree merges. Nothing here does I/O or reads a clock.

pub mod chunking;
pub mod content;
pub mod operation;
pub mod snapshot;
pub mod tree;
