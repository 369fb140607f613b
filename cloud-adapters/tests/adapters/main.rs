//! The adapters against real folders, a real SeaweedFS, and a mock store that misbehaves on demand.

mod conformance;
mod local_crashes;
mod local_files;
mod local_mounts;
mod local_roots;
mod local_watch;
mod memory;
mod mock;
mod portable_crashes;
mod portable_files;
mod public_net;
mod s3_faults;
mod s3_keys;
mod s3_lending;
mod s3_members;
mod s3_stores;
mod seaweedfs;
mod streaming;
mod support;
