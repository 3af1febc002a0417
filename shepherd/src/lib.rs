//! The shepherd: the daemon that stands between SQL clients and 2f+1 databases.
//!
//! A statement goes one way: wire → `postgres` or `mysql` → `session` → plan → `cluster` (locks, primary, barrier,
//! secondaries, vote, log, commit). The decisions are all in `hrdb-protocol`; this crate is the
//! shell that carries them out.

pub mod admin;
mod cluster;
pub mod commands;
pub mod config;
pub mod findings;
pub mod hunt;
mod import;
mod listener;
mod metrics;
mod mysql;
mod postgres;
pub mod private;
pub mod repair;
mod roster;
mod script;
mod secrets;
mod session;
mod shepherd;
mod systemd;

pub use shepherd::Shepherd;
