//! The pods that ask for a client: what a new one gets, what the running ones have, and keeping their settings current.

mod census;
mod follow;
mod for_new_pods;
mod index;
mod limits;
mod pod;
mod settings;
mod template;

pub(crate) use census::{Census, ClientState, REFUSED, Surroundings};
pub(crate) use follow::Clients;
pub(crate) use for_new_pods::settings_for_new_pods;
pub(crate) use index::{Index, Summary};
pub(crate) use pod::{ClientPod, SettingsSource, is_client_of, join_argument};
pub(crate) use template::ClientTemplate;
