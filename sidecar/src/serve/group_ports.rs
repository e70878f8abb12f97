//! The ports that groups ask for with `proxyPort` and `memcachedPort`. They open and close as the settings change.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use peerfill_node::{Drain, Node, Subject, peer};
use tokio::task::JoinHandle;

use crate::front::{self, Front, Port, RequestLog};

pub struct GroupPorts {
    node: Arc<Node>,
    drain: Drain,
    request_log: Option<RequestLog>,
    opens_any: bool,
    open: BTreeMap<u16, Open>,
}

struct Open {
    serves: Port,
    drain: Drain,
    accepting: JoinHandle<()>,
}

impl GroupPorts {
    pub fn new(node: &Arc<Node>, drain: &Drain, request_log: Option<RequestLog>, opens_any: bool) -> Self {
        Self { node: node.clone(), drain: drain.clone(), request_log, opens_any, open: BTreeMap::new() }
    }

    /// A port that is taken stops nothing else, and is tried again at the next call.
    pub async fn follow_groups(&mut self) {
        let mut wanted = BTreeMap::new();
        for group in self.node.api.groups().declared().filter(|_| self.opens_any).map(|(_, upstream)| &upstream.group) {
            wanted.extend(group.proxy_port.map(|port| (port, Port::Proxy { group: group.name.clone() })));
            wanted.extend(group.memcached_port.map(|port| (port, Port::Memcached { group: group.name.clone() })));
        }
        for (port, open) in std::mem::take(&mut self.open) {
            if wanted.get(&port) == Some(&open.serves) {
                self.open.insert(port, open);
            } else {
                open.drain.begin();
                let _ = open.accepting.await;
            }
        }
        self.node
            .admin
            .problems()
            .clear(|subject| matches!(subject, Subject::Port(port) if !wanted.contains_key(&port)));
        for (port, serves) in wanted {
            if !self.open.contains_key(&port) {
                self.try_opening(port, serves);
            }
        }
    }

    fn try_opening(&mut self, port: u16, serves: Port) {
        match peer::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, port))) {
            Ok(listener) => {
                let drain = self.drain.child();
                let front = Front {
                    request_log: self.request_log.clone(),
                    ..Front::plain(serves.clone(), &self.node.api, drain.clone())
                };
                let accepting = tokio::spawn(front::serve(listener, Arc::new(front)));
                self.open.insert(port, Open { serves, drain, accepting });
                self.node.admin.problems().clear(|subject| subject == Subject::Port(port));
            }
            Err(error) => {
                let field = if matches!(serves, Port::Proxy { .. }) { "proxyPort" } else { "memcachedPort" };
                let problem =
                    format!("cannot listen on the {field} {port}: {error}; stop what uses it, or give another");
                if self.node.admin.problems().note(Subject::Port(port), format!("the node {problem}")) {
                    tracing::error!(?serves, "{problem}");
                }
            }
        }
    }
}
