//! Which background job runs next. No clock, and no tasks.
//!
//! Each group has a share of the pool by its weight. It may go past that only while more than half of the pool is
//! free, so a group whose jobs hang leaves room for the others.

use std::collections::{BTreeMap, VecDeque};

use peerfill_store::key::GroupId;

pub(super) struct Pool<Job> {
    size: usize,
    total_weight: usize,
    running: usize,
    queues: BTreeMap<GroupId, Queue<Job>>,
}

struct Queue<Job> {
    weight: usize,
    running: usize,
    waiting: VecDeque<Job>,
}

impl<Job> Default for Pool<Job> {
    fn default() -> Self {
        Self { size: 0, total_weight: 0, running: 0, queues: BTreeMap::new() }
    }
}

impl<Job> Pool<Job> {
    pub(super) fn resize(&mut self, size: usize, total_weight: usize) {
        self.size = size;
        self.total_weight = total_weight;
    }

    fn has_room_for(&self, queue: &Queue<Job>) -> bool {
        let share = (self.size * queue.weight / self.total_weight.max(1)).max(1);
        self.running < self.size && (queue.running < share || self.running * 2 < self.size)
    }

    /// Returns false, and drops the job, if it could not start and `most_waiting` of the group's are waiting.
    pub(super) fn add(&mut self, group: GroupId, weight: usize, most_waiting: usize, job: Job) -> bool {
        let mut queue = self.queues.remove(&group).unwrap_or(Queue { weight, running: 0, waiting: VecDeque::new() });
        queue.weight = weight;
        let is_taken = queue.waiting.len() < most_waiting || queue.waiting.is_empty() && self.has_room_for(&queue);
        queue.waiting.extend(is_taken.then_some(job));
        self.queues.insert(group, queue);
        is_taken
    }

    /// [`Pool::finish`] must follow.
    pub(super) fn start(&mut self) -> Option<Job> {
        let ready = self.queues.iter().filter(|(_, queue)| !queue.waiting.is_empty() && self.has_room_for(queue));
        let group = *ready.min_by_key(|(_, queue)| queue.running * 1000 / queue.weight.max(1))?.0;
        let queue = self.queues.get_mut(&group)?;
        self.running += 1;
        queue.running += 1;
        queue.waiting.pop_front()
    }

    pub(super) fn finish(&mut self, group: GroupId) {
        if let Some(queue) = self.queues.get_mut(&group) {
            self.running -= 1;
            queue.running -= 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn started(pool: &mut Pool<u16>, group: u16, weight: usize, jobs: usize) -> usize {
        let add_and_start = |_| {
            pool.add(GroupId(group), weight, 3, group);
            pool.start()
        };
        (0..jobs).filter_map(add_and_start).count()
    }

    #[test]
    fn a_group_whose_jobs_hang_leaves_the_others_room() {
        let mut pool = Pool::default();
        pool.resize(16, 8);
        assert_eq!([started(&mut pool, 0, 1, 99), started(&mut pool, 1, 3, 99)], [8, 6]);
        assert_eq!(started(&mut pool, 2, 4, 99), 2);
        (0..2).for_each(|_| pool.finish(GroupId(0)));
        assert_eq!([pool.start(), pool.start(), pool.start()], [Some(2), Some(2), None]);
    }

    #[test]
    fn a_queue_has_a_limit_and_one_of_zero_takes_what_can_start() {
        let mut pool = Pool::default();
        pool.resize(1, 1);
        assert!(pool.add(GroupId(0), 1, 0, 1) && pool.start() == Some(1));
        assert_eq!([0, 1, 1].map(|most| pool.add(GroupId(0), 1, most, 2)), [false, true, false]);
    }
}
