//! What Kubernetes and the probes say of one pod.

use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::{Membership, NodeStatus};

use crate::loss::LossCause;
use crate::pods::MemberPod;

/// How a pod's latest probe went.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Contact {
    /// It has no address, or its first probe is still out.
    #[default]
    Untried,
    Answering(NodeStatus),
    /// No member runs at its address, or a firewall rejects the operator. `overdue`: it has not answered for long
    /// enough to be dropped.
    Refusing {
        overdue: bool,
    },
    /// It may be dead, frozen, or serving on the far side of a partition.
    Silent {
        overdue: bool,
    },
}

/// All that is known of one pod.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Observation {
    pub pod: MemberPod,
    pub zone: Option<String>,
    pub contact: Contact,
    /// The newest membership that it was seen to hold.
    pub confirmed: Option<Arc<Membership>>,
    /// Why it was lost, until it is back in the ring.
    pub lost: Option<LossCause>,
    /// It keeps being lost, and is not listed again before it has been healthy for this long.
    pub held_back: Option<Duration>,
    /// It has been in the ring, and another container of its pod has not been ready for some seconds.
    pub app_down: bool,
}

impl Observation {
    pub(crate) fn status(&self) -> Option<&NodeStatus> {
        match &self.contact {
            Contact::Answering(status) => Some(status),
            _ => None,
        }
    }

    pub(crate) fn overdue(&self) -> bool {
        matches!(self.contact, Contact::Refusing { overdue: true } | Contact::Silent { overdue: true })
    }

    /// Kubernetes says so, and a probe has failed. The pod's status alone lags behind a restart.
    pub(super) fn has_exited(&self) -> bool {
        self.pod.exited && matches!(self.contact, Contact::Refusing { .. } | Contact::Silent { .. })
    }

    /// Whether the membership names this pod, at its present address.
    pub(super) fn is_in(&self, membership: &Membership) -> bool {
        membership.member(&self.pod.name).is_some_and(|member| member.ip == self.pod.ip)
    }

    /// It runs other settings than those with this digest.
    pub(crate) fn lacks_settings(&self, digest: &str) -> bool {
        self.status().and_then(|status| status.settings.as_ref()).is_some_and(|held| held != digest)
    }

    pub(super) fn leaving(&self) -> bool {
        self.pod.deleting || self.status().is_some_and(|status| status.stopping)
    }

    /// It answers, and means to stay.
    pub(crate) fn serving(&self) -> bool {
        self.status().is_some() && !self.leaving()
    }

    /// It serves, and the apps beside it are ready.
    pub(super) fn healthy(&self) -> bool {
        self.serving() && self.pod.apps_ready
    }
}
