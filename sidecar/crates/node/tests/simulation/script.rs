//! A ring whose every step a test takes itself.

use std::sync::Arc;

use peerfill_crds::Settings;
use peerfill_crds::document::Document;
use peerfill_e2e::history::Told;
use peerfill_node::Node;
use peerfill_node::api::OnKey;
use peerfill_node::command::{Condition, KeyCommand, Outcome};
use peerfill_node::ring::View;
use peerfill_store::slots::Slot;
use peerfill_store::{Record, RecordHead};

use crate::holds::{Call, Hold, Leg};
use crate::machines::Ending;
use crate::operator::{Operator, Patience};
use crate::traffic::{key_at, told_whole};
use crate::world::{Workload, World, until};

pub(crate) struct Script {
    pub world: Arc<World>,
    pub operator: Operator,
}

pub(crate) fn put(key: &str, value: u64) -> KeyCommand {
    let record = Record::inline(RecordHead::new(key.as_bytes()), &value.to_le_bytes());
    KeyCommand::Put { record, ttl: None, condition: Condition::default() }
}

impl Script {
    /// A settled ring with no near copies, so that no restart holds writes back.
    pub(crate) async fn ring(members: &[&str], copies: u8) -> Self {
        let groups = "[{mode: partitioned}, {name: loaded, mode: partitioned, origin: 'http://origin'}]";
        Self::ring_with(members, &format!("{{copies: {copies}, groups: {groups}}}")).await
    }

    pub(crate) async fn ring_with(members: &[&str], settings: &str) -> Self {
        let settings = Settings::parse(settings.as_bytes()).unwrap();
        let world = World::with(settings, crate::number_in("PEERFILL_SIM_SEED").unwrap_or(0), Workload::Values, None);
        let script = Self { operator: Operator::found_ring(&world, members, true), world };
        script.settle().await;
        script
    }

    pub(crate) async fn settle(&self) {
        self.operator.settle().await.unwrap();
    }

    pub(crate) fn node(&self, name: &str) -> Arc<Node> {
        self.world.process(name).unwrap_or_else(|| panic!("{name} is not running")).node.clone()
    }

    pub(crate) fn view(&self, name: &str) -> Arc<View> {
        self.node(name).api.view()
    }

    /// The first of `{prefix}0`, `{prefix}1` and so on whose owner is `name`, in that member's own membership.
    pub(crate) fn key_of(&self, name: &str, prefix: &str) -> String {
        let mut keys = (0..1000).map(|number| format!("{prefix}{number}"));
        keys.find(|key| self.holders(name, key)[0] == name).unwrap_or_else(|| panic!("{name} owns no key"))
    }

    /// The key's owner and then each next choice, in the membership that `name` holds.
    pub(crate) fn holders(&self, name: &str, key: &str) -> Vec<String> {
        let view = self.view(name);
        let slot = Slot::of(key_at(&self.node(name), key).hash, view.ring.slot_count());
        view.ring.preference(slot).map(str::to_owned).collect()
    }

    pub(crate) fn has_entry(&self, name: &str, key: &str) -> bool {
        let process = self.world.process(name).unwrap();
        process.tiers.version(&key_at(&process.node, key), process.clock.now()).is_some()
    }

    pub(crate) fn hold(&self, matches: impl Fn(&Call<'_>) -> bool + Send + Sync + 'static) -> Hold {
        self.world.holds.hold(Leg::Request, matches)
    }

    /// [`Process::run`](crate::process::Process::run), at the node of this name.
    pub(crate) fn at<T, F, W>(&self, name: &str, work: W) -> impl Future<Output = Option<T>> + use<T, F, W>
    where
        T: Send + 'static,
        F: Future<Output = T> + Send + 'static,
        W: FnOnce(Arc<Node>) -> F,
    {
        let process = self.world.process(name).unwrap();
        process.run(work(process.node.clone()))
    }

    pub(crate) fn send(
        &self,
        name: &str,
        key: &str,
        command: KeyCommand,
    ) -> impl Future<Output = Option<Outcome>> + use<> {
        let key = key_at(&self.node(name), key);
        self.at(name, move |node| async move { node.api.execute(OnKey(&key, command)).await })
    }

    pub(crate) async fn write(&self, name: &str, key: &str, value: u64) {
        self.send(name, key, put(key, value)).await.unwrap().unwrap();
    }

    /// The stored value. It loads none.
    pub(crate) async fn read(&self, name: &str, key: &str) -> Option<u64> {
        let node = self.node(name);
        let outcome = self.send(name, key, KeyCommand::Get { load: false }).await.unwrap();
        match told_whole(&node, &key_at(&node, key), outcome).await {
            Told::Value { value, .. } => Some(value),
            Told::Absent => None,
            other => panic!("a read at {name} is told {other:?}"),
        }
    }

    /// Starts a pod, and returns once it holds a membership that names it.
    pub(crate) async fn add(&mut self, name: &str) {
        self.operator.start(name);
        self.operator.wanted.insert(name.to_owned());
        assert!(self.operator.look(Patience::Lasts));
        until("the new member is in the ring", || self.view(name).in_ring).await;
    }

    /// The operator drops the members that do not answer.
    pub(crate) fn drop_the_silent(&mut self) {
        assert!(self.operator.look(Patience::IsOver), "the operator has no new membership");
    }

    /// Waits until the other members have ended their round, and have forgotten this one.
    pub(crate) async fn go_on_without(&self, name: &str) {
        let has_gone_on = |view: Arc<View>| view.round_is_over && !view.peers.contains_key(name);
        let all_have = || self.operator.in_ring().iter().all(|member| has_gone_on(self.view(member)));
        until(&format!("the ring has gone on without {name}"), all_have).await;
    }

    /// A member crashes, and the ring goes on without it.
    pub(crate) async fn lose(&mut self, name: &str) {
        self.world.end(name, Ending::Exit);
        self.drop_the_silent();
        self.settle().await;
    }
}

impl Drop for Script {
    fn drop(&mut self) {
        self.world.processes().iter().for_each(|process| self.world.end(process.node.api.name(), Ending::Exit));
        if std::thread::panicking() {
            eprintln!("{}", self.world.take_trace());
        }
    }
}
