//! The groups that may have entries in the bucket. Each has a small object that names it, so that a ring which starts
//! without a group can find that out and drop its entries, without reading the whole index.

use std::collections::BTreeSet;

use futures_util::TryStreamExt;

use super::Bucket;
use super::catalog::{self, Name};
use crate::GroupPrint;
use crate::failure::Failure;

impl Bucket {
    pub async fn noted_groups(&self) -> Result<BTreeSet<GroupPrint>, Failure> {
        let group = async |(name, _): (String, i64)| match Name::parse(&name) {
            Some(Name::Group(print)) => Ok(Some(print)),
            _ => Ok(None),
        };
        self.promptly(self.request(self.objects.list(Name::GROUPS, "").try_filter_map(group).try_collect())).await
    }

    pub async fn note_group(&self, print: GroupPrint) -> Result<(), Failure> {
        self.promptly(self.store(Name::Group(print), catalog::encode(&()))).await
    }

    /// Call it only once the purge of the group's entries has been recorded.
    pub async fn forget_group(&self, print: GroupPrint) -> Result<(), Failure> {
        self.promptly(self.delete(vec![Name::Group(print)])).await
    }
}
