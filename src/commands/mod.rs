pub mod merge;
pub mod share;
pub mod sync;
