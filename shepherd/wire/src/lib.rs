//! The server side of the clients' wire protocols: messages in and out, and logins.
//!
//! Nothing here knows what a statement does. Every length is checked before it is believed.

pub mod mysql;
pub mod postgres;
mod socket;
mod tls;

pub use socket::{Hangup, Peer, Socket, Stream};
pub use tls::Tls;
