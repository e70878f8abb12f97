//! The ceiling for an HTTP server on epoll: one read and one write a request, and no parsing.

use std::net::SocketAddr;
use std::process::Command;

use anyhow::Result;
use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::Peer;

pub(crate) async fn start() -> Result<Peer> {
    let peer = Peer::spawn(|_, address| {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("bare").arg(address.to_string());
        Ok(command)
    });
    Ok(peer?.once_it_answers("/").await)
}

pub(crate) async fn serve(address: SocketAddr, value: &[u8]) -> Result<()> {
    let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", value.len());
    let reply = Bytes::from([head.as_bytes(), value].concat());
    let listener = TcpListener::bind(address).await?;
    loop {
        tokio::spawn(answer(listener.accept().await?.0, reply.clone()));
    }
}

/// Takes each read for one request, which holds for small requests that are not pipelined.
async fn answer(mut stream: TcpStream, reply: Bytes) -> Result<()> {
    stream.set_nodelay(true)?;
    let mut request = [0; 4096];
    while stream.read(&mut request).await? > 0 {
        stream.write_all(&reply).await?;
    }
    Ok(())
}
