//! The ceiling for an HTTP server on epoll: one read and one write a request, and no parsing.

use std::net::SocketAddr;

use anyhow::Result;
use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

pub async fn serve(address: SocketAddr, value: &[u8]) -> Result<()> {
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
