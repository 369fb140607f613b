//! The emulators against clients that we did not write, and the adapters against the emulators.

mod accounts;
mod baidu_adapter;
mod baidu_clients;
mod conformance;
mod dropbox_adapter;
mod dropbox_clients;
mod gdrive_adapter;
mod gdrive_clients;
mod mesh;
mod onedrive_adapter;
mod onedrive_clients;
mod rig;
mod webhooks;
