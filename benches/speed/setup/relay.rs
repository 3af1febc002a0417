//! A loopback relay that lengthens each round trip, and limits neither pipelining nor bandwidth.
//!
//! The whole delay falls on the replies, which halves its cost in wake-ups. It uses threads because
//! tokio's timers are no finer than a millisecond.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

const CHUNK_BYTES: usize = 64 << 10;
const CHUNKS_IN_FLIGHT: usize = 1024;

/// Its connections last until either end closes them.
pub struct Relay {
    pub port: u16,
    is_closed: Arc<AtomicBool>,
}

impl Relay {
    pub fn start(server_port: u16, delay: Duration) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let relay = Self { port: listener.local_addr()?.port(), is_closed: Arc::default() };
        let is_closed = relay.is_closed.clone();
        thread::spawn(move || {
            let open = listener.incoming().take_while(|_| !is_closed.load(Ordering::SeqCst));
            for near in open.flatten() {
                thread::spawn(move || carry(&near, server_port, delay));
            }
        });
        Ok(relay)
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.is_closed.store(true, Ordering::SeqCst);
        // Wakes the thread that accepts.
        drop(TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)));
    }
}

fn carry(near: &TcpStream, server_port: u16, delay: Duration) -> io::Result<()> {
    let far = &TcpStream::connect((Ipv4Addr::LOCALHOST, server_port))?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let (sender, replies) = mpsc::sync_channel::<(Instant, Vec<u8>)>(CHUNKS_IN_FLIGHT);
    thread::scope(|scope| {
        scope.spawn(|| {
            each_chunk(near, |chunk| { far }.write_all(chunk).is_ok());
            drop(far.shutdown(Shutdown::Both));
        });
        scope.spawn(move || {
            each_chunk(far, |chunk| sender.send((Instant::now() + delay, chunk.into())).is_ok());
        });
        for (due, chunk) in replies {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            if { near }.write_all(&chunk).is_err() {
                break;
            }
        }
        near.shutdown(Shutdown::Both)
    })
}

fn each_chunk(mut stream: &TcpStream, mut pass_on: impl FnMut(&[u8]) -> bool) {
    let mut buffer = vec![0; CHUNK_BYTES];
    while stream.read(&mut buffer).is_ok_and(|length| length > 0 && pass_on(&buffer[..length])) {}
}
