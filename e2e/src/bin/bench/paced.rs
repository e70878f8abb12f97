//! An open loop: requests fall due at a fixed rate, and each is timed from then, so that a stall counts against every
//! request that it held up. It spins, as no timer is fine enough.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use peerfill_e2e::{Latencies, PATIENCE};

use crate::load::Load;

/// Reads the load's first key `rate` times a second.
pub(crate) fn run(load: &Load, rate: f64, period: Duration) -> Result<Latencies> {
    let (request, _) = load.request()?;
    let mut idle = VecDeque::new();
    for _ in 0..load.connections {
        let mut stream = TcpStream::connect(load.address)?;
        stream.set_nodelay(true)?;
        stream.write_all(&request)?;
        let mut reply = Vec::new();
        while !has_replied(load, &mut stream, &mut reply)? {}
        stream.set_nonblocking(true)?;
        idle.push_back((stream, reply));
    }
    let started = Instant::now();
    let total = (rate * period.as_secs_f64()) as usize;
    let mut waiting = VecDeque::new();
    let mut latencies = Latencies::default();
    let mut sent = 0;
    while sent < total || !waiting.is_empty() {
        let now = started.elapsed();
        let due = Duration::from_secs_f64(sent as f64 / rate);
        ensure!(now < period + PATIENCE, "{} stopped answering", load.address);
        if sent < total
            && due <= now
            && let Some((mut stream, reply)) = idle.pop_front()
        {
            stream.write_all(&request)?;
            waiting.push_back((stream, reply, due));
            sent += 1;
        }
        if let Some((mut stream, mut reply, due)) = waiting.pop_front() {
            if has_replied(load, &mut stream, &mut reply)? {
                latencies.record(started.elapsed() - due);
                idle.push_back((stream, reply));
            } else {
                waiting.push_back((stream, reply, due));
            }
        }
    }
    Ok(latencies)
}

fn has_replied(load: &Load, stream: &mut TcpStream, reply: &mut Vec<u8>) -> Result<bool> {
    let mut bytes = [0; 2048];
    match stream.read(&mut bytes) {
        Ok(0) => bail!("{} hung up", load.address),
        Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
        length => reply.extend_from_slice(&bytes[..length?]),
    }
    Ok(load.whole_reply(reply)?.inspect(|_| reply.clear()).is_some())
}
