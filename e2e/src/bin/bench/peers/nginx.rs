//! nginx as a caching proxy, set up for its fastest hit.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use super::Peer;
use crate::tools;

pub(crate) async fn start(origin: SocketAddr, target: &str) -> Result<Peer> {
    Ok(Peer::spawn(|folder, listen| command(folder, listen, origin))?.once_it_answers(target).await)
}

/// With no master, the one process is the worker, so its CPU time is all of nginx's.
fn command(folder: &Path, listen: SocketAddr, origin: SocketAddr) -> Result<Command> {
    let config = format!(
        "daemon off;
        master_process off;
        pid nginx.pid;
        events {{ worker_connections 1024; }}
        http {{
            access_log off;
            sendfile off;
            keepalive_requests 1000000000;
            open_file_cache max=1000 inactive=1h;
            open_file_cache_valid 1h;
            proxy_cache_path cache keys_zone=hits:1m inactive=1h use_temp_path=off;
            client_body_temp_path temp;
            proxy_temp_path temp;
            fastcgi_temp_path temp;
            scgi_temp_path temp;
            uwsgi_temp_path temp;
            server {{
                listen {listen};
                location /cache/ {{
                    proxy_pass http://{origin}/;
                    proxy_cache hits;
                }}
            }}
        }}"
    );
    std::fs::write(folder.join("nginx.conf"), config)?;
    let mut command = Command::new(tools::find("nginx", "nginx-light")?);
    command.arg("-p").arg(folder).args(["-c", "nginx.conf", "-e", "stderr"]);
    Ok(command)
}
