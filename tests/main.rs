//! End to end: the real binary, real servers and stock clients. One binary, so that it links once.

mod applications;
mod cases;
mod certificates;
mod clients;
mod commands;
mod concurrency;
mod conformance;
mod derby;
mod dumps;
mod expressions;
mod faults;
mod fixture;
mod mysql;
mod mysql_wire;
mod odbc;
mod pgbench;
mod recovery;
mod refusals;
mod sql;
mod sysbench;
mod tls;
mod users;
mod wire;
