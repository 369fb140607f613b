//! `server` and `proxy`, as separate processes.

mod breaks;
mod cable;
mod cluster;
mod membership;
mod rogues;
mod takeovers;
mod traces;
mod transfers;
