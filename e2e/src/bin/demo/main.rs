//! Runs a ring and an origin as real processes, and checks peerfill's three promises against the origin's own count.

mod promises;
mod sample_origin;

use std::net::SocketAddr;

use anyhow::Result;
use clap::Parser;
use peerfill_e2e::{Ring, peerfill_beside_this_program};

use crate::promises::MEMBERS;
use crate::sample_origin::SampleOrigin;

/// Shows peerfill's three promises on a ring of three, and exits 0 only if they hold.
#[derive(Parser)]
struct Arguments {
    /// Be the demo's origin.
    #[arg(long, hide = true)]
    origin: Option<SocketAddr>,
}

#[tokio::main]
async fn main() -> Result<()> {
    if let Some(address) = Arguments::parse().origin {
        return sample_origin::serve(address).await;
    }
    let peerfill = peerfill_beside_this_program()?;
    let origin = SampleOrigin::start().await?;
    let mut ring = Ring::new(peerfill, &format!("groups: [{{origin: 'http://{}/{{key}}'}}]", origin.address()));
    ring.form(&MEMBERS).await;

    println!("A ring of three, in front of an origin that counts its loads.\n");
    println!("  origin    http://{}  pid {}", origin.address(), origin.process.id());
    for name in MEMBERS {
        println!("  member {name}  http://{}  pid {}", ring[name].address(), ring[name].process.id());
    }

    promises::one_load_per_key(&ring, &origin).await?;
    promises::warm(&mut ring, &origin).await?;
    promises::fresh(&ring, &origin).await?;
    println!("\nAll three promises held.");
    Ok(())
}
