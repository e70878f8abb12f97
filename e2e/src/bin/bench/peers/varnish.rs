//! Varnish with its objects in memory, and its log of each request turned off.

use std::net::SocketAddr;
use std::process::Command;

use anyhow::Result;

use super::Peer;
use crate::tools;

const UNLOGGED: &str = "-ReqStart,-ReqMethod,-ReqURL,-ReqProtocol,-ReqHeader,-ReqUnset,-ReqAcct,-RespProtocol,\
    -RespStatus,-RespReason,-RespHeader,-RespUnset,-VCL_call,-VCL_return,-Timestamp,-Hit,-Filters,-Link";

pub(crate) async fn start(origin: SocketAddr, target: &str) -> Result<Peer> {
    let peer = Peer::spawn(|folder, listen| {
        let mut command = Command::new(tools::find("varnishd", "varnish")?);
        command.args(["-j", "none", "-F", "-T", "none", "-s", "malloc,64m", "-p", "thread_pools=1", "-n"]).arg(folder);
        command.args(["-a", &listen.to_string(), "-b", &origin.to_string(), "-p", &format!("vsl_mask={UNLOGGED}")]);
        Ok(command)
    });
    Ok(peer?.once_it_answers(target).await)
}
