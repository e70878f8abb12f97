//! The labels and names that several modules must agree on. Running rings carry them, so they cannot change.

/// The operator's name as a field manager, in labels and in the files that it writes.
pub(crate) const OPERATOR: &str = "peerfill-operator";

/// On each member pod, with its `CacheCluster`'s name.
pub(crate) const MEMBER_OF: &str = "peerfill.dev/member-of";
/// On each pod that wants a client, with its `CacheCluster`'s name.
pub(crate) const INJECT: &str = "peerfill.dev/inject";
/// On such a pod, with the value `true`: it is admitted even while its `CacheCluster` does not exist.
pub(crate) const OPTIONAL: &str = "peerfill.dev/optional";
/// On a pod with a client: a digest of what the client was made from.
pub(crate) const CLIENT_REVISION: &str = "peerfill.dev/client-revision";
/// On a pod with a client: the settings file that the client reads.
pub(crate) const SETTINGS_TEXT: &str = "peerfill.dev/settings-file";
/// On a member's or a client's pod. It changes with the settings, which makes the kubelet refresh the pod's volumes.
pub(crate) const SETTINGS_VERSION: &str = "peerfill.dev/settings";
/// On a `CacheCluster`. Each new value restarts its members, with the operator's present image.
pub(crate) const RESTART: &str = "peerfill.dev/restart";
/// On every child, with the value [`OPERATOR`]. The operator watches no others.
pub(crate) const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
/// On every child, with its `CacheCluster`'s name.
pub(crate) const CHILD_OF: &str = "peerfill.dev/cluster";
/// On a Kubernetes node.
pub(crate) const ZONE_LABEL: &str = "topology.kubernetes.io/zone";

/// The type of a `CacheCluster`'s condition.
pub(crate) const CLIENTS_DEGRADED: &str = "ClientsDegraded";

/// The keys of a ring's ConfigMap.
pub(crate) const SETTINGS_FILE: &str = "settings.json";
pub(crate) const MEMBERS_FILE: &str = "members.json";

/// The name of the member's own container.
pub(crate) const CONTAINER: &str = "peerfill";
/// The name of the members' port that takes a bearer token.
pub(crate) const PUBLIC_PORT_NAME: &str = "peerfill-api";
/// The name of the volume that has a client's settings file.
pub(crate) const SETTINGS_VOLUME: &str = "peerfill-settings";
/// The start of the name of a member's volume, and so of its claims'.
pub(crate) const DISK_VOLUME: &str = "peerfill-disk";
