//! All that a node is started with, once the files that its options name have been read and checked.

use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail};
use peerfill_crds::document::{self, Document, DocumentError};
use peerfill_crds::{DEFAULT_GROUP, Group, Member, Membership, SecretKey, Settings};
use peerfill_node::origin::Secrets;
use peerfill_node::peer::{PeerPort, TLS_FILES, Tls};

use super::addresses::USUAL_APP_ADDRESS;
use super::options::{Host, Options, Ports};
use super::watch::{FileSet, Presence};
use super::writing::{LastWrite, await_rewrite};
use crate::front::Token;

/// A thread's stack and allocator cache come out of `memory`, so a small cache on a large machine uses few.
const MEMORY_A_THREAD: u64 = 8 << 20;
/// The secrets together may take one part in this many of `memory`.
const SECRETS_SHARE: u64 = 32;

/// The settings, membership and secrets are as they were at the start.
pub struct Config {
    pub(super) options: Options,
    pub(super) host: Host,
    pub(super) name: String,
    pub(super) settings: Settings,
    pub(super) membership: Membership,
    pub(super) secrets: Secrets,
    pub(super) settings_file: Option<FileSet<1>>,
    pub(super) members_file: Option<FileSet<1>>,
    pub(super) tls: Option<Renewable<Tls, 3>>,
    pub(super) token: Option<Renewable<Token, 1>>,
}

/// Credentials, and the files that they are renewed from.
pub(super) struct Renewable<T, const N: usize> {
    pub(super) current: Arc<T>,
    pub(super) files: FileSet<N>,
}

impl Config {
    /// For a node that has the process to itself. `release_freed_pages` has the allocator return what it keeps for reuse.
    pub fn read(options: Options, release_freed_pages: fn()) -> Result<Self> {
        let (written, settings_file) = read_settings_file(&options)?;
        Ok(Self { settings_file, ..Self::new(options, written, Host::OwnProcess { release_freed_pages })? })
    }

    pub(crate) fn new(options: Options, written: Settings, host: Host) -> Result<Self> {
        let host_name = || rustix::system::uname().nodename().to_string_lossy().into_owned();
        let name = options.name.clone().unwrap_or_else(host_name);
        Member::check_name(&name).map_err(|cause| anyhow!("--name: {cause}"))?;
        let settings = with_overrides(&options, written)?;
        check_groups_of_ports(&options.ports, &settings)?;

        let files = &options.files;
        let secrets = read_secrets(&settings, files.secrets_dir.as_deref());
        let tls = files.tls_dir.as_deref().map(|folder| read_tls(folder, files.presence)).transpose();
        let tls = tls.map_err(|cause| anyhow!("--tls-dir: {cause}"))?;
        let token = files.token.as_deref().map(read_token).transpose();
        let token = token.map_err(|cause| anyhow!("--token-file: {cause}"))?;
        let members = files
            .members
            .as_deref()
            .map(|path| read_document(path, "membership", Presence::Required, Membership::parse));
        let (membership, members_file) = members.transpose()?.unzip();
        let membership = membership.unwrap_or_else(|| membership_without_file(&options, &name));
        membership.check_memory(settings.memory()).map_err(|cause| anyhow!("--members: {cause}"))?;

        let config =
            Self { options, host, name, settings, membership, secrets, settings_file: None, members_file, tls, token };
        config.check_disk()?;
        config.check_peer_address()?;
        Ok(config)
    }

    pub(super) fn threads(&self) -> usize {
        let cpus = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        self.options.threads.unwrap_or(cpus.min((self.settings.memory().0 / MEMORY_A_THREAD) as usize))
    }

    pub(super) fn tls(&self) -> Option<Arc<Tls>> {
        self.tls.as_ref().map(|tls| tls.current.clone())
    }

    pub(super) fn peers_may_leave_loopback(&self) -> bool {
        self.tls.is_some() || self.options.insecure_peers
    }

    /// A client reads its members' settings, and keeps nothing. A pod sees new settings before it is given a volume.
    fn check_disk(&self) -> Result<()> {
        if self.settings.disk.is_some() && self.options.files.data_dir.is_none() {
            let cause = "the settings have `disk`, but this member has no data directory; set --data-dir";
            if self.options.awaits_membership {
                tracing::warn!("{cause}");
            } else if self.membership.member(&self.name).is_some() {
                bail!(cause);
            }
        }
        Ok(())
    }

    fn check_peer_address(&self) -> Result<()> {
        let in_file = self.members_file.as_ref().and_then(|_| self.membership.member(&self.name)?.address.parse().ok());
        let Some(address) = self.options.ports.peer.or(in_file) else { return Ok(()) };
        PeerPort::check_exposure(address, self.peers_may_leave_loopback()).map_err(|cause| anyhow!(cause))
    }
}

/// The settings that a node with these options would start with.
pub fn read_settings(options: &Options) -> Result<Settings> {
    with_overrides(options, read_settings_file(options)?.0)
}

fn read_settings_file(options: &Options) -> Result<(Settings, Option<FileSet<1>>)> {
    let Some(path) = &options.files.settings else { return Ok((Settings::default(), None)) };
    let (settings, file) = read_document(path, "settings", options.files.presence, Settings::parse_unchecked)?;
    let was_emptied = || document::is_blank(&file.contents[0]) && LastWrite::over_older(path).is_some();
    if options.files.data_dir.is_some() && was_emptied() {
        bail!(
            "the settings file {path:?} has been emptied, which would drop every group from the disk; restore the \
             settings, or write `{{}}` for the defaults"
        );
    }
    Ok((settings, Some(file)))
}

fn with_overrides(options: &Options, written: Settings) -> Result<Settings> {
    options.overrides().apply(written).map_err(|cause| anyhow!("the settings are invalid: {cause}"))
}

/// The error names the file, as the `what` file.
fn read_document<D>(
    path: &Path,
    what: &str,
    presence: Presence,
    parse: fn(&[u8]) -> Result<D, DocumentError>,
) -> Result<(D, FileSet<1>)> {
    await_rewrite(path);
    let name_the_file = |error| anyhow!("the {what} file {path:?} {error}");
    let bytes = presence.read(path).map_err(name_the_file)?;
    let parsed = parse(&bytes).map_err(name_the_file)?;
    Ok((parsed, FileSet { paths: [path.to_owned()], contents: [bytes], presence }))
}

/// A secret counts each time that it is named, as each header and each group's roots have their own copy.
pub(super) fn read_secrets(settings: &Settings, folder: Option<&Path>) -> Secrets {
    let read = |secret: &SecretKey| {
        let folder = folder.ok_or("cannot be read without a secrets directory; set --secrets-dir")?;
        document::read(&folder.join(secret.path())).map_err(|error| error.to_string())
    };
    let mut room = settings.memory().0 / SECRETS_SHARE;
    let mut secrets = Secrets::new();
    for secret in settings.groups.iter().flat_map(Group::secrets) {
        let contents = secrets.entry(secret.clone()).or_insert_with(|| read(secret));
        match room.checked_sub(contents.as_ref().map_or(0, Vec::len) as u64) {
            Some(left) => room = left,
            None => {
                *contents =
                    Err("makes the secrets larger than 1/32 of `memory` in total; use fewer secrets, or raise `memory`"
                        .to_owned())
            }
        }
    }
    secrets
}

fn read_tls(folder: &Path, presence: Presence) -> Result<Renewable<Tls, 3>, String> {
    let files = FileSet::read(TLS_FILES.map(|file| folder.join(file)), presence)?;
    let current = if files.is_absent() { Tls::default() } else { Tls::new(&files.contents)? };
    Ok(Renewable { current: Arc::new(current), files })
}

fn read_token(path: &Path) -> Result<Renewable<Token, 1>, String> {
    let files = FileSet::read([path.to_owned()], Presence::Required)?;
    Ok(Renewable { current: Arc::new(Token::new(&files.contents[0])?), files })
}

/// Empty for a node that is to join, and otherwise a ring of one.
fn membership_without_file(options: &Options, name: &str) -> Membership {
    if options.join.is_some() {
        return Membership::default();
    }
    let address = options.ports.peer.or(options.ports.app);
    let address = address.map_or(USUAL_APP_ADDRESS.to_owned(), |address| address.to_string());
    Membership { members: vec![Member::new(name, address)], ..Membership::default() }
}

fn check_groups_of_ports(ports: &Ports, settings: &Settings) -> Result<()> {
    for (name, _) in &ports.proxies {
        if !settings.groups.iter().any(|group| group.name == *name && group.origin.is_some()) {
            bail!(
                "--proxy-listen: there is no group {name:?} with an origin; set --origin, or declare one in --config"
            );
        }
    }
    for (name, _) in &ports.memcached {
        if name != DEFAULT_GROUP && !settings.groups.iter().any(|group| group.name == *name) {
            bail!("--memcached-listen: there is no group {name:?}; declare it under `groups` in --config");
        }
    }
    Ok(())
}
