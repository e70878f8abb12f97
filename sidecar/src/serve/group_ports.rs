//! The ports that groups ask for with `proxyPort` and `memcachedPort`. They open and close as the settings change.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use peerfill_node::{Drain, Node, Subject, peer};
use tokio::task::JoinHandle;

use super::options::Ports;
use super::ports::AppFronts;

pub(super) struct GroupPorts {
    node: Arc<Node>,
    fronts: AppFronts,
    is_off: bool,
    open: BTreeMap<u16, Open>,
}

/// What one port is for.
#[derive(PartialEq)]
struct Wanted {
    group: String,
    /// The setting that names the port.
    field: &'static str,
    is_proxy: bool,
}

struct Open {
    serves: Wanted,
    drain: Drain,
    accepting: JoinHandle<()>,
}

impl GroupPorts {
    pub(super) fn new(node: &Arc<Node>, fronts: &AppFronts, ports: &Ports) -> Self {
        Self { node: node.clone(), fronts: fronts.clone(), is_off: ports.skips_group_ports, open: BTreeMap::new() }
    }

    /// A port that is taken stops nothing else, and is tried again at the next call.
    pub(super) async fn follow_groups(&mut self) {
        if self.is_off {
            return;
        }
        let wanted = self.wanted();
        for (port, open) in std::mem::take(&mut self.open) {
            if wanted.get(&port) == Some(&open.serves) {
                self.open.insert(port, open);
            } else {
                open.drain.begin();
                let _ = open.accepting.await;
            }
        }
        let is_unwanted = |subject| matches!(subject, Subject::Port(port) if !wanted.contains_key(&port));
        self.node.admin.problems().clear(is_unwanted);
        for (port, serves) in wanted {
            if !self.open.contains_key(&port) {
                self.try_opening(port, serves);
            }
        }
    }

    fn wanted(&self) -> BTreeMap<u16, Wanted> {
        let mut wanted = BTreeMap::new();
        for group in self.node.api.groups().declared().map(|(_, upstream)| &upstream.group) {
            for (field, port) in group.ports() {
                let is_proxy = group.proxy_port == Some(port);
                wanted.insert(port, Wanted { group: group.name.clone(), field, is_proxy });
            }
        }
        wanted
    }

    fn try_opening(&mut self, port: u16, serves: Wanted) {
        let Wanted { group, field, is_proxy } = &serves;
        let problems = self.node.admin.problems();
        match peer::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, port))) {
            Ok(listener) => {
                let fronts = self.fronts.child();
                let front = if *is_proxy { fronts.proxy(group) } else { fronts.memcached(group) };
                let accepting = tokio::spawn(front.serve(listener, fronts.admission.clone()));
                self.open.insert(port, Open { serves, drain: fronts.drain, accepting });
                problems.clear(|subject| subject == Subject::Port(port));
            }
            Err(error) => {
                let problem = format!(
                    "cannot listen on the {field} {port}: {error}; stop the process that uses it, or choose another \
                     port"
                );
                if problems.note(Subject::Port(port), format!("the node {problem}")) {
                    tracing::error!(group, "{problem}");
                }
            }
        }
    }
}
