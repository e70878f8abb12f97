//! A TCP relay that can go silent, as a link does when its packets are dropped.

use std::net::SocketAddr;

use anyhow::Result;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

pub struct Relay {
    address: SocketAddr,
    cut: watch::Sender<bool>,
    _acceptor: JoinSet<()>,
}

impl Relay {
    pub async fn to(target: SocketAddr) -> Result<Self> {
        let listener = TcpListener::bind((target.ip(), 0)).await?;
        let address = listener.local_addr()?;
        let (cut, is_cut) = watch::channel(false);
        let mut acceptor = JoinSet::new();
        acceptor.spawn(async move {
            let mut links = JoinSet::new();
            while let Ok((caller, _)) = listener.accept().await {
                links.spawn(link(caller, target, is_cut.clone()));
            }
        });
        Ok(Self { address, cut, _acceptor: acceptor })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Holds all bytes back. They arrive late once it is mended, as retransmissions do.
    pub fn cut(&self) {
        self.cut.send_replace(true);
    }

    pub fn mend(&self) {
        self.cut.send_replace(false);
    }
}

async fn link(mut caller: TcpStream, target: SocketAddr, is_cut: watch::Receiver<bool>) -> Result<()> {
    let mut callee = TcpStream::connect(target).await?;
    caller.set_nodelay(true)?;
    callee.set_nodelay(true)?;
    let (from_caller, to_caller) = caller.split();
    let (from_callee, to_callee) = callee.split();
    tokio::try_join!(pump(from_caller, to_callee, is_cut.clone()), pump(from_callee, to_caller, is_cut))?;
    Ok(())
}

async fn pump(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, mut is_cut: watch::Receiver<bool>) -> Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let length = from.read(&mut buffer).await?;
        is_cut.wait_for(|cut| !cut).await?;
        if length == 0 {
            return Ok(to.shutdown().await?);
        }
        to.write_all(&buffer[..length]).await?;
    }
}
