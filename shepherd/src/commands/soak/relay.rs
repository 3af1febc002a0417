//! A loopback relay between the shepherd and one server, whose connections can be cut at any byte.

use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;

pub(super) struct Relay {
    pub(super) port: u16,
    connections: Arc<Mutex<Vec<AbortHandle>>>,
    acceptor: AbortHandle,
}

impl Relay {
    pub(super) async fn start(server_port: u16) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let port = listener.local_addr()?.port();
        let connections = Arc::<Mutex<Vec<AbortHandle>>>::default();
        let accepted = connections.clone();
        let acceptor = tokio::spawn(async move {
            loop {
                let Ok((near, _)) = listener.accept().await else {
                    tokio::time::sleep(super::POLL).await;
                    continue;
                };
                let mut connections = accepted.lock();
                connections.retain(|connection| !connection.is_finished());
                connections.push(tokio::spawn(carry(near, server_port)).abort_handle());
            }
        });
        Ok(Self { port, connections, acceptor: acceptor.abort_handle() })
    }

    /// Returns whether there was one.
    pub(super) fn cut_one(&self, choice: usize) -> bool {
        let mut connections = self.connections.lock();
        connections.retain(|connection| !connection.is_finished());
        choice.checked_rem(connections.len()).map(|index| connections[index].abort()).is_some()
    }

    pub(super) fn cut_all(&self) {
        self.connections.lock().drain(..).for_each(|connection| connection.abort());
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.acceptor.abort();
        self.cut_all();
    }
}

async fn carry(mut near: TcpStream, server_port: u16) -> std::io::Result<()> {
    let mut far = TcpStream::connect((Ipv4Addr::LOCALHOST, server_port)).await?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    tokio::io::copy_bidirectional(&mut near, &mut far).await.map(drop)
}
