//! The ports that groups ask for with `proxyPort`. They open and close as the settings change.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use tokio::task::JoinHandle;

use crate::front::{self, Drain, Front, Port};
use crate::node::Node;
use crate::peer;

pub struct ProxyPorts {
    node: Arc<Node>,
    drain: Drain,
    open: BTreeMap<u16, Open>,
    /// Those that could not be opened, which is said once.
    refused: BTreeSet<u16>,
}

struct Open {
    group: String,
    drain: Drain,
    accepting: JoinHandle<()>,
}

impl ProxyPorts {
    pub fn new(node: &Arc<Node>, drain: &Drain) -> Self {
        Self { node: node.clone(), drain: drain.clone(), open: BTreeMap::new(), refused: BTreeSet::new() }
    }

    /// A port that is taken stops nothing else, and is tried again at the next call.
    pub async fn follow_groups(&mut self) {
        let wanted: BTreeMap<_, _> = (self.node.groups().declared())
            .filter_map(|(_, upstream)| Some((upstream.group.proxy_port?, upstream.group.name.clone())))
            .collect();
        for (port, open) in std::mem::take(&mut self.open) {
            if wanted.get(&port) == Some(&open.group) {
                self.open.insert(port, open);
            } else {
                open.drain.begin();
                let _ = open.accepting.await;
            }
        }
        self.refused.retain(|port| wanted.contains_key(port));
        for (port, group) in wanted {
            if !self.open.contains_key(&port) {
                self.try_opening(port, group);
            }
        }
    }

    fn try_opening(&mut self, port: u16, group: String) {
        match peer::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, port))) {
            Ok(listener) => {
                let drain = self.drain.child();
                let front = Front::plain(Port::Proxy { group: group.clone() }, &self.node, drain.clone());
                let accepting = tokio::spawn(front::serve(listener, Arc::new(front)));
                self.open.insert(port, Open { group, drain, accepting });
                self.refused.remove(&port);
            }
            Err(error) if self.refused.insert(port) => {
                tracing::error!(group, port, %error, "cannot listen on the proxyPort; stop what uses it, or give another");
            }
            Err(_) => {}
        }
    }
}
