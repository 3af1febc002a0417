//! End to end: the real binary, real servers and stock clients. One binary, so that it links once.

mod cases;
mod commands;
mod concurrency;
mod expressions;
mod faults;
mod fixture;
mod pgbench;
mod recovery;
mod refusals;
mod sql;
mod wire;
