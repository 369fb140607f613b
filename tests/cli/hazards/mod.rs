//! Situations in which sync programs are known to lose, double or strand files. Each ends with [`Trial::ends_soundly`].
//!
//! [`Trial::ends_soundly`]: trial::Trial::ends_soundly

mod cloud;
mod cloud_quirks;
mod editors;
mod false_deletes;
mod loops;
mod merges;
mod moves;
mod names;
mod overwrites;
mod stuck;
mod trial;
