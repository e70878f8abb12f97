//! The four parts that most components stand on. A constructor takes them together, and keeps those that it needs.

use std::sync::Arc;

use peerfill_store::Store;

use crate::current_view::CurrentView;
use crate::env::Env;
use crate::local_store::LocalStore;
use crate::ring::View;
use crate::shards::Shards;

pub(crate) struct Base {
    pub(crate) env: Arc<Env>,
    pub(crate) view: Arc<CurrentView>,
    pub(crate) shards: Arc<Shards>,
    pub(crate) store: Arc<LocalStore>,
}

impl Base {
    pub(crate) fn new(env: Env, first_view: View, tiers: Store) -> Self {
        let env = Arc::new(env);
        let view = Arc::new(CurrentView::new(first_view, env.clock));
        let shards = Arc::new(Shards::new(view.clone()));
        let store = Arc::new(LocalStore::new(&env, &view, &shards, tiers));
        Self { env, view, shards, store }
    }
}
