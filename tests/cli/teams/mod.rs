//! Teams, the API and the dashboard, on a real server process with emulated clouds.

mod browser;
mod members;
mod office;
mod pages;
mod programs;
mod roles;
mod signing_in;
mod webhooks;
