//! Teams, the API and the dashboard, on a real server process with emulated clouds.

pub mod browser;
mod editing;
mod members;
pub mod office;
mod pages;
mod programs;
mod roles;
mod signing_in;
pub mod typist;
mod webhooks;
