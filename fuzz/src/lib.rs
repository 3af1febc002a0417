//! What the fuzz targets share. `fuzz/run` builds and runs them.

pub mod connection;
pub mod database;
pub mod seeds;
pub mod splicing;
