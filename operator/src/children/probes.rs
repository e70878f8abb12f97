//! How the kubelet probes a node.

use peerfill_crds::ADMIN_PORT;
use serde_json::{Value, json};

/// A mesh sees these before it injects its proxy, and lets them through. `spec.podTemplate` may be written against them.
pub(super) const MEMBER_PROBES: Probes = Probes::Http { admin_port: ADMIN_PORT };

/// What a probe asks the admin port.
#[derive(Clone, Copy)]
pub(crate) enum Check {
    Alive,
    Ready,
}

/// How a probe reaches the admin port.
#[derive(Clone, Copy)]
pub(crate) enum Probes {
    /// From the kubelet. A mesh refuses such a call unless it has rewritten the probe, and a rewritten probe fails until the
    /// mesh's proxy runs.
    Http { admin_port: u16 },
    /// With `peerfill probe`, from inside the container, where no mesh is in the way. The first release lacks the command.
    Command,
}

impl Probes {
    fn of(self, check: Check) -> Value {
        match (self, check) {
            (Self::Http { admin_port }, Check::Alive) => json!({"httpGet": {"path": "/health", "port": admin_port}}),
            (Self::Http { admin_port }, Check::Ready) => json!({"httpGet": {"path": "/ready", "port": admin_port}}),
            (Self::Command, Check::Alive) => json!({"exec": {"command": ["peerfill", "probe"]}}),
            (Self::Command, Check::Ready) => json!({"exec": {"command": ["peerfill", "probe", "--ready"]}}),
        }
    }

    fn timed(self, check: Check, period: u32, timeout: u32, failures: u32) -> Value {
        let mut probe = self.of(check);
        probe["periodSeconds"] = json!(period);
        probe["timeoutSeconds"] = json!(timeout);
        probe["failureThreshold"] = json!(failures);
        probe
    }

    /// Patient, since a restart loses the node's data, and the ring goes round a silent member anyway.
    pub(crate) fn liveness(self) -> Value {
        match self {
            Self::Http { .. } => self.timed(Check::Alive, 10, 5, 6),
            // Each one starts a process, which takes long under a low CPU limit.
            Self::Command => self.timed(Check::Alive, 20, 15, 3),
        }
    }

    /// Holds back the containers that follow a native sidecar.
    pub(crate) fn startup(self, check: Check) -> Value {
        self.timed(check, 1, if matches!(self, Self::Command) { 15 } else { 3 }, 60)
    }

    pub(crate) fn readiness(self) -> Value {
        self.timed(Check::Ready, 1, 3, 3)
    }
}
