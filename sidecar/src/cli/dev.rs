//! `dev`: a ring of real processes on loopback, whose members are started again when they end.

use std::io::{self, Read};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use peerfill::serve::{self, Files, Options};
use peerfill_crds::{Member, Membership, OriginTemplate};
use peerfill_node::overview::Overview;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;

use super::client::{Client, reachable};
use super::logs::LogFlags;
use super::outcome::{Outcome, Unmet};
use super::output;

const LOOK_EVERY: Duration = Duration::from_millis(100);
const SETTLES_WITHIN: Duration = Duration::from_secs(60);
/// Long enough to see the others serve its keys.
const RESTART_AFTER: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// The number of members to run
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=16))]
    replicas: u8,
    /// The origin URL of the group `default`, such as http://localhost:8080/products/{key}
    #[arg(long, value_name = "URL")]
    origin: Option<OriginTemplate>,
    /// The settings file; only the first member opens its proxyPort and memcachedPort
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The address of the first member's app API; the other members use free ports
    #[arg(long, env = "PEERFILL_LISTEN", value_name = "ADDR", default_value = serve::USUAL_APP_ADDRESS, value_parser = serve::address)]
    listen: SocketAddr,
    /// The address of the status page
    #[arg(long, env = "PEERFILL_ADMIN_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:6382", value_parser = serve::address)]
    admin_listen: SocketAddr,
}

#[derive(clap::Args)]
pub(crate) struct MemberFlags {
    #[command(flatten)]
    flags: Box<super::serve::Flags>,
    #[arg(long)]
    opens_group_ports: bool,
}

pub(super) fn be_member(MemberFlags { flags, opens_group_ports }: MemberFlags) -> Outcome {
    // Its stdin is a pipe from `dev`, which closes however that ends.
    std::thread::spawn(|| {
        let _ = io::stdin().read(&mut [0]);
        std::process::exit(0)
    });
    let mut options = Options::from(*flags);
    options.ports.skips_group_ports = !opens_group_ports;
    super::serve::run(options, &LogFlags::default().start("warn")?)
}

struct Running {
    name: String,
    listen: SocketAddr,
    command: Command,
    child: Child,
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub(super) async fn run(flags: Flags) -> Outcome {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let files = Files { settings: flags.config.clone(), ..Files::default() };
    let options = Options { origin: flags.origin.clone(), files, ..Options::default() };
    let settings = serve::read_settings(&options).map_err(Unmet::BadInput)?;
    let folder = tempfile::tempdir().context("cannot create a temporary directory; set TMPDIR")?;
    let mut members = start(&flags, folder.path(), settings.disk.is_some())?;
    tokio::select! {
        biased;
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
        failed = keep_running(&flags, &mut members) => Ok(failed?),
    }
}

fn start(flags: &Flags, folder: &Path, has_disks: bool) -> Result<Vec<Running>> {
    // All are held until all are chosen, so that no two are the same.
    let named = [serve::listen("--listen", flags.listen)?, serve::listen("--admin-listen", flags.admin_listen)?];
    let mut chosen = Vec::new();
    let mut free_port = || {
        chosen.push(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?);
        chosen[chosen.len() - 1].local_addr()
    };
    let mut membership = Membership { epoch: 1, ..Membership::default() };
    let mut app_ports = Vec::new();
    for number in 0..flags.replicas {
        membership.members.push(Member::new(format!("dev-{number}"), free_port()?.to_string()));
        app_ports.push(if number == 0 { flags.listen } else { free_port()? });
    }
    drop((named, chosen));
    let membership_file = folder.join("members.json");
    std::fs::write(&membership_file, serde_json::to_vec(&membership)?)?;

    let run = |(Member { name, .. }, listen): (Member, SocketAddr)| {
        let mut command = Command::new(std::env::current_exe()?);
        let is_a_flag = |name: &str| name.starts_with("PEERFILL_") && name != "PEERFILL_LOG";
        std::env::vars_os()
            .filter(|(name, _)| name.to_str().is_some_and(is_a_flag))
            .for_each(|(name, _)| _ = command.env_remove(name));
        command.args(["dev-member", "--threads=1", "--name", &name, "--listen", &listen.to_string()]);
        command.arg("--members").arg(&membership_file).stdin(Stdio::piped());
        command.args(flags.origin.iter().map(|origin| format!("--origin={origin}")));
        flags.config.iter().for_each(|file| _ = command.arg("--config").arg(file));
        if has_disks {
            command.arg("--data-dir").arg(folder.join(&name));
        }
        if listen == flags.listen {
            command.args(["--opens-group-ports", "--admin-listen", &flags.admin_listen.to_string()]);
        }
        Ok(Running { child: command.spawn().context("cannot start a member")?, name, listen, command })
    };
    membership.members.into_iter().zip(app_ports).map(run).collect()
}

/// Returns only with an error.
async fn keep_running(flags: &Flags, members: &mut [Running]) -> Result<()> {
    let first = Client::new(reachable(flags.listen).to_string(), SETTLES_WITHIN);
    let began = Instant::now();
    while !first.get_json("/cluster/status", b"").await.is_ok_and(|overview: Overview| overview.is_well()) {
        for Running { name, child, .. } in members.iter_mut() {
            if child.try_wait()?.is_some() {
                bail!("{name} could not start; see the error above");
            }
        }
        if began.elapsed() > SETTLES_WITHIN {
            bail!("the ring has not settled in {SETTLES_WITHIN:?}; run it again with PEERFILL_LOG=info");
        }
        sleep(LOOK_EVERY).await;
    }
    let row = |it: &Running| [it.name.clone(), format!("http://{}", reachable(it.listen)), it.child.id().to_string()];
    output::table(["member", "app API", "process"], members.iter().map(row))?;
    output::line("")?;
    output::line(&format!(
        "Ready. The status page is at http://{}/. Press Ctrl-C to stop.",
        reachable(flags.admin_listen)
    ))?;
    loop {
        sleep(LOOK_EVERY).await;
        for Running { name, command, child, .. } in members.iter_mut() {
            if let Some(status) = child.try_wait()? {
                sleep(RESTART_AFTER).await;
                *child = command.spawn().context("cannot start a member")?;
                output::line(&format!("{name} exited ({status}) and was restarted as process {}.", child.id()))?;
            }
        }
    }
}
