//! `peerfill-operator check`: finds the caches, workloads and pods that need attention. It only reads.

mod caches;
mod labels;
mod report;
mod run;

pub use run::check;
