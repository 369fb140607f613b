//! The binary as a user runs it, on real folders and a real S3 server.

mod agents;
mod backups;
mod buckets;
mod clouds;
mod databases;
mod doctor;
mod formats;
mod guards;
mod hazards;
mod history;
mod interruptions;
mod leasing;
mod merging;
mod mesh;
mod simulating;
mod snapshots;
mod syncing;
mod teams;
mod watching;
mod workbench;
