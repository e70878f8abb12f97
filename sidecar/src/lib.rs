//! A cache node. Imports run one way: [`serve`] starts the [`front`]s, which hand commands to the [`node`], which uses
//! the [`ring`], its [`peer`]s, the [`store`], the [`origin`] and the rules of [`caching`].
//!
//! The modules are public for the binary and the simulation. They are not a stable interface.
#![doc(hidden)]

pub mod caching;
pub mod command;
pub mod edit;
pub mod events;
pub mod failure;
pub mod front;
pub mod glob;
pub mod groups;
pub mod host;
pub mod key;
pub mod metrics;
pub mod near;
pub mod node;
pub mod origin;
pub mod peer;
pub mod ring;
pub mod serve;
pub mod store;
