//! A client that has already sent all that it ever will, and reads whatever it is sent.

use std::io;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use hrdb_wire::{Peer, Socket};

/// Above the fuzzer's limits on memory, so that believing a length shows.
const MAX_MESSAGE_BYTES: usize = 1 << 30;

pub fn client<P: Peer>(sent: &[u8]) -> P {
    let stream = tokio::io::join(io::Cursor::new(sent.to_vec()), tokio::io::sink());
    P::new(Socket::new(stream, None), MAX_MESSAGE_BYTES)
}

/// Such a client never makes the server wait, so there is no need for a runtime.
pub fn serve<T>(conversation: impl Future<Output = T>) -> T {
    match pin!(conversation).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(end) => end,
        Poll::Pending => panic!("the server waits for a client that has gone"),
    }
}
