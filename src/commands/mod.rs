pub mod check;
pub mod emulate;
pub mod login;
pub mod merge;
pub mod share;
pub mod sync;
