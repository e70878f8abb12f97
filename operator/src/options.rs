//! The flags of `peerfill-operator run`.

use clap::value_parser;

use crate::children::{Image, OperatorSource, Release};
use crate::client_options::USUAL_CPU_REQUEST;
use crate::cpu::{CpuDefaults, parse_cpu};
use crate::names::OPERATOR;

/// The group of the image's user.
const IMAGE_GROUP: u32 = 65532;

#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// The container image for members and injected clients
    #[arg(long, env = "PEERFILL_IMAGE")]
    pub image: String,
    /// The pull policy for that image
    #[arg(long, env = "PEERFILL_IMAGE_PULL_POLICY", default_value = "IfNotPresent", value_parser = ["Always", "IfNotPresent", "Never"])]
    pub image_pull_policy: String,
    /// Restart running members automatically to upgrade them to that image
    #[arg(long, env = "PEERFILL_UPGRADE_MEMBERS")]
    pub upgrade_members: bool,
    /// Do not set fsGroup on members with a disk, because the platform assigns one, as OpenShift does
    #[arg(long, env = "PEERFILL_PLATFORM_ASSIGNS_IDS")]
    pub platform_assigns_ids: bool,
    /// The CPU request of a member whose pod template sets none
    #[arg(long, env = "PEERFILL_MEMBER_CPU_REQUEST", default_value = "100m", value_parser = parse_cpu)]
    pub member_cpu_request: String,
    /// The CPU limit of a member whose pod template sets none [default: no limit]
    #[arg(long, env = "PEERFILL_MEMBER_CPU_LIMIT", value_parser = parse_cpu)]
    pub member_cpu_limit: Option<String>,
    /// The CPU request of a client whose CacheCluster and pod set none
    #[arg(long, env = "PEERFILL_CLIENT_CPU_REQUEST", default_value = USUAL_CPU_REQUEST, value_parser = parse_cpu)]
    pub client_cpu_request: String,
    /// The CPU limit of a client whose CacheCluster and pod set none [default: no limit]
    #[arg(long, env = "PEERFILL_CLIENT_CPU_LIMIT", value_parser = parse_cpu)]
    pub client_cpu_limit: Option<String>,
    /// The name of both webhook configurations, and of their Service in the operator's namespace
    #[arg(long, env = "PEERFILL_WEBHOOK")]
    pub webhook: String,
    /// The port on which to serve the webhooks
    #[arg(long, env = "PEERFILL_WEBHOOK_LISTEN", value_name = "PORT", default_value_t = 9443)]
    pub webhook_listen: u16,
    /// The port on which to serve /health and /metrics
    #[arg(long, env = "PEERFILL_METRICS_LISTEN", value_name = "PORT", default_value_t = 8080)]
    pub metrics_listen: u16,
    /// The operator's pods have hostNetwork, so a NetworkPolicy must admit them by --node-ranges
    #[arg(long, env = "PEERFILL_HOST_NETWORK")]
    pub host_network: bool,
    /// The ranges of addresses from which Kubernetes nodes call pods, such as 10.0.0.0/16, separated by commas
    #[arg(long, env = "PEERFILL_NODE_RANGES", value_delimiter = ',')]
    pub node_ranges: Vec<String>,
    /// The namespaces to watch, separated by commas [default: all]
    #[arg(long, env = "PEERFILL_NAMESPACES", value_delimiter = ',')]
    pub namespaces: Vec<String>,
    /// The number of CacheClusters to reconcile at the same time
    #[arg(long, env = "PEERFILL_CONCURRENT_RECONCILES", default_value_t = 16, value_parser = value_parser!(u16).range(1..))]
    pub concurrent_reconciles: u16,
    /// The name of the Lease in the operator's namespace that is used for leader election
    #[arg(long, env = "PEERFILL_LEASE", default_value = OPERATOR)]
    pub lease: String,
    /// How many seconds the leader may go without renewing the Lease before another replica takes over
    #[arg(long, env = "PEERFILL_LEASE_SECONDS", default_value_t = 3, value_parser = value_parser!(u16).range(3..=300))]
    pub lease_seconds: u16,
    /// This replica's name in the Lease; it must be unique [default: a generated name]
    #[arg(long, env = "PEERFILL_IDENTITY", default_value_t = unique_name(), hide_default_value = true)]
    pub identity: String,
}

fn unique_name() -> String {
    format!("{}-{:x}", OPERATOR, std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos())
}

impl Options {
    /// `namespace` is the operator's own.
    pub(crate) fn release(&self, namespace: &str) -> Release {
        let group = (!self.platform_assigns_ids).then_some(IMAGE_GROUP);
        let image = Image { name: self.image.clone(), pull_policy: self.image_pull_policy.clone(), group };
        Release {
            image,
            upgrades_unasked: self.upgrade_members,
            member_cpu: CpuDefaults { request: self.member_cpu_request.clone(), limit: self.member_cpu_limit.clone() },
            client_cpu: CpuDefaults { request: self.client_cpu_request.clone(), limit: self.client_cpu_limit.clone() },
            source: if self.host_network {
                OperatorSource::Nodes { ranges: self.node_ranges.clone() }
            } else {
                OperatorSource::Pods { namespace: namespace.to_owned() }
            },
        }
    }
}
