//! The faults that a schedule injects, and their repair.

use std::time::Duration;

use crate::machines::{Ending, Ways};
use crate::operator::Patience;
use crate::schedule::{Kind, NAMES, Schedule};
use crate::world::CLIENT;

impl Schedule {
    pub(crate) async fn fault_or_repair(&mut self) {
        let world = self.world.clone();
        if world.settings.has_lower_tier() && world.chance(0.3) {
            self.fault_below();
        }
        self.operator.has_no_api_server = world.chance(if self.operator.has_no_api_server { 0.6 } else { 0.1 });
        let victim = world.pick(world.processes().into_iter().filter(|process| process.node.api.name() != CLIENT));
        match (world.number(0..if self.kind == Kind::Partitions { 15 } else { 9 }), victim) {
            (0, Some(victim)) => world.crash(victim.node.api.name(), 0.4),
            (1 | 2, Some(victim)) => {
                world.note(format_args!("{} is frozen", victim.node.api.name()));
                victim.scheduler.freeze();
                self.operator_may_notice().await;
            }
            (3, _) => self.thaw_all(),
            (4, _) => self.restart_members(),
            (5, _) => world.change(|machines| machines.breakage = 0.03 - machines.breakage),
            (6, _) => self.operator_may_notice().await,
            (7 | 8, _) => {
                self.thaw_all();
                world.pause(0..500).await;
                self.admit_those_who_answer();
            }
            (9 | 10, _) => {
                self.partition();
                self.operator_may_notice().await;
            }
            (11, _) => self.heal(),
            (12, _) => world.congest(),
            (13, Some(victim)) => self.reject_a_running_node(victim.node.api.name()).await,
            (14, Some(victim)) if !world.is_stopping(victim.node.api.name()) => {
                let name = victim.node.api.name();
                world.end(name, Ending::Exit);
                world.reject(name, world.pick([Ways::Outgoing, Ways::Both]).unwrap(), self.firewall_time());
                self.operator.start(name);
            }
            _ => {}
        }
    }

    /// Only heartbeats tell it that its peers are running, so no other fault may stop those meanwhile.
    async fn reject_a_running_node(&self, name: &str) {
        self.heal();
        self.thaw_all();
        self.world.pause(2000..2500).await;
        let time = self.firewall_time();
        self.world.reject(name, Ways::Outgoing, time);
        tokio::time::sleep(time).await;
    }

    fn firewall_time(&self) -> Duration {
        Duration::from_millis(self.world.number(100..8000))
    }

    fn fault_below(&self) {
        let world = &self.world;
        let name = self.world.pick(self.operator.in_ring()).unwrap();
        let chance = [0.0, 0.0, 0.02, 0.3, 1.0][world.number(0..5) as usize];
        match world.number(0..4) {
            0 => world.bucket.lock().failure = chance,
            1 => world.disk_of(&name).0.lock().failure = chance,
            2 => world.end(&name, Ending::Exit),
            _ => {
                world.end(&name, Ending::Exit);
                world.note(format_args!("{name} loses its disk"));
                world.disks.lock().remove(&name);
            }
        }
    }

    /// After each, all are back and settled.
    pub(crate) async fn go_and_return(&mut self) -> Result<(), String> {
        let world = self.world.clone();
        let everyone = self.operator.in_ring();
        let name = world.pick(everyone.clone()).unwrap();
        match world.number(0..if everyone.len() < 3 { 2 } else { 5 }) {
            0 => world.crash(&name, 0.5),
            1 => everyone.iter().for_each(|name| world.crash(name, 0.5)),
            way => {
                match way {
                    2 => world.crash(&name, 0.5),
                    3 => world.process(&name).unwrap().scheduler.freeze(),
                    _ => _ = self.operator.wanted.remove(&name),
                }
                assert!(self.operator.look(Patience::IsOver));
                if way == 4 {
                    self.stop(&name);
                }
                world.pause(500..6000).await;
                world.process(&name).inspect(|process| process.scheduler.thaw());
                while world.is_stopping(&name) {
                    world.pause(50..100).await;
                }
                if world.process(&name).is_none() {
                    self.operator.start(&name);
                }
                self.operator.wanted = everyone;
                assert!(self.operator.look(Patience::Lasts));
            }
        }
        world.pause(0..3000).await;
        self.restart_members();
        self.operator.settle().await
    }

    async fn operator_may_notice(&mut self) {
        if self.world.chance(0.7) {
            self.world.pause(0..4500).await;
            self.operator.look(Patience::IsOver);
            self.world.pause(0..3000).await;
        }
    }

    fn admit_those_who_answer(&mut self) -> bool {
        let running = self.world.processes().into_iter().map(|process| process.node.api.name().to_owned());
        self.operator.wanted.extend(running.filter(|name| name != CLIENT && !self.world.is_stopping(name)));
        self.operator.look(Patience::IsOver)
    }

    fn thaw_all(&self) {
        self.world.note("everything thaws");
        self.world.processes().iter().for_each(|process| process.scheduler.thaw());
        self.tell_the_isolated();
    }

    /// A node whose membership has only dead members cannot learn of a newer one from them: the operator tells it.
    fn tell_the_isolated(&self) {
        for process in
            self.world.processes().into_iter().filter(|process| self.world.answers_operator(process.node.api.name()))
        {
            let view = process.node.api.view();
            let in_ring = self.operator.in_ring();
            let could_tell_it = |name: &String| {
                *name != process.node.api.name() && in_ring.contains(name) && self.world.answers_operator(name)
            };
            if !view.ring.membership().members.iter().any(|member| could_tell_it(&member.name)) {
                process.node.admin.offer(self.operator.membership().clone()).unwrap();
            }
        }
    }

    fn restart_members(&self) {
        for name in self.operator.in_ring().into_iter().filter(|name| self.world.process(name).is_none()) {
            self.operator.start(&name);
        }
    }

    /// Cuts some machines off from the rest and from the operator, or else a single link, or some calls one way.
    fn partition(&self) {
        self.heal();
        let world = &self.world;
        let is_in_use =
            |name: &&str| world.process(name).is_some() || self.operator.membership().member(name).is_some();
        let everyone: Vec<_> = NAMES.into_iter().chain([CLIENT]).filter(is_in_use).collect();
        if world.chance(0.2) {
            world.cut_one_way(&everyone.into_iter().filter(|_| world.chance(0.35)).collect::<Vec<_>>())
        } else if world.chance(0.25) {
            world.cut_links(&[*world.pick(&everyone).unwrap()], &[*world.pick(&everyone).unwrap()])
        } else {
            world.cut_off(&everyone.into_iter().filter(|_| world.chance(0.35)).collect::<Vec<_>>())
        }
    }

    fn heal(&self) {
        self.world.heal();
        self.tell_the_isolated();
    }

    pub(crate) async fn repair_everything(&mut self) {
        if self.kind.has_faults() {
            self.operator.has_no_api_server = false;
            self.world.bucket.lock().failure = 0.0;
            self.world.disks.lock().values().for_each(|disk| disk.0.lock().failure = 0.0);
            self.heal();
            self.thaw_all();
            self.world.change(|machines| machines.breakage = 0.0);
            // A member that was told to stop while the operator could not drop it is dropped now, or ends.
            while self.operator.in_ring().iter().any(|name| self.world.is_stopping(name)) {
                self.operator.look(Patience::Lasts);
                self.world.pause(50..100).await;
            }
            self.restart_members();
            // Sometimes the last membership stands, and the members must find each other again by themselves.
            let last = self.operator.membership().clone();
            if self.world.chance(0.5) && self.admit_those_who_answer() {
                return;
            }
            self.world.pause(0..2000).await;
            self.world.processes().iter().for_each(|process| drop(process.node.admin.offer(last.clone())));
        }
    }
}
