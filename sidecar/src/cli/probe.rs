//! `probe`, which the kubelet runs in a node's own container.

use std::net::SocketAddr;
use std::time::Duration;

use http::Method;
use peerfill::serve::address;

use super::client::{Client, reachable};
use super::outcome::Outcome;

/// Less than the kubelet waits, so that its Event has the cause.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// The node's admin port
    #[arg(long, env = "PEERFILL_ADMIN_LISTEN", value_name = "ADDR", value_parser = address)]
    admin_listen: SocketAddr,
    /// Require that the node is ready for traffic, and not only alive
    #[arg(long)]
    ready: bool,
}

pub(super) async fn run(flags: Flags) -> Outcome {
    let client = Client::new(reachable(flags.admin_listen).to_string(), PATIENCE);
    let response = client.ask(Method::GET, if flags.ready { "/ready" } else { "/health" }, b"").await?;
    client.accepted(response).await?;
    Ok(())
}
