//! Locks at the moments when their owner changes. Virtual time lets a test say exactly when one lapses.

use std::time::Duration;

use peerfill_node::api::Lock;
use peerfill_node::peer::Request;
use peerfill_node::rmw::{LockAction, LockReply, Secret};
use peerfill_store::failure::{Failure, FailureKind};
use tokio::time::{Instant, sleep, sleep_until};

use crate::holds::Hold;
use crate::machines::Ending;
use crate::operator::Patience;
use crate::script::Script;
use crate::traffic::key_at;
use crate::world::{CLIENT, until};

const THREE: &[&str] = &["a", "b", "c"];
const TTL: Duration = Duration::from_secs(60);
/// More than a few messages take, and the margin for clocks.
const A_MOMENT: Duration = Duration::from_millis(500);

type Answer = Option<Result<LockReply, Failure>>;

/// `holder` tells the callers apart.
fn acquire(ring: &Script, at: &str, key: &str, holder: u8) -> impl Future<Output = Answer> + use<> {
    let key = key_at(&ring.node(at), key);
    ring.at(at, move |node| async move {
        node.api.execute(Lock { key: &key, secret: Secret([holder; 16]), action: LockAction::Acquire(TTL) }).await
    })
}

#[track_caller]
fn fencing_token(answer: Answer) -> u64 {
    let Some(Ok(LockReply::Granted { fencing_token })) = answer else { panic!("it is not granted: {answer:?}") };
    fencing_token
}

#[track_caller]
fn assert_said_to_be_lost(answer: Answer) {
    assert!(matches!(&answer, Some(Err(failure)) if failure.message.contains("were lost")), "{answer:?}");
}

fn hold_announcements(ring: &Script) -> Hold {
    ring.hold(|call| call.from == "a" && matches!(call.request, Request::LockExpiryBounds(_)))
}

#[tokio::test(start_paused = true)]
async fn a_grant_that_crosses_an_epoch_returns_once_the_new_owner_has_heard_of_it() {
    let mut ring = Script::ring(THREE, 1).await;
    let key = ring.key_of("a", "lock");
    let under_the_old_membership = hold_announcements(&ring);
    let mut grant = Box::pin(acquire(&ring, "a", &key, 1));
    under_the_old_membership.caught(2).await;
    under_the_old_membership.close();

    ring.operator.wanted.remove("a");
    assert!(ring.operator.look(Patience::Lasts));
    until("a has the membership without itself", || !ring.view("a").in_ring).await;
    let new_owner = ring.holders("a", &key).remove(0);
    let to = new_owner.clone();
    let to_the_new_owner = ring.hold(move |call| call.to == to && matches!(call.request, Request::LockExpiryBounds(_)));
    under_the_old_membership.release();
    tokio::select! {
        answer = &mut grant => panic!("it returned before the new owner had heard: {answer:?}"),
        () = sleep(A_MOMENT) => to_the_new_owner.release(),
    }
    fencing_token(grant.await);

    ring.settle().await;
    assert_eq!(acquire(&ring, CLIENT, &key, 2).await, Some(Ok(LockReply::Refused)));
    ring.lose(&new_owner).await;
    assert_said_to_be_lost(acquire(&ring, CLIENT, &key, 2).await);
}

#[tokio::test(start_paused = true)]
async fn a_grant_fails_if_the_ring_went_on_without_its_owner_before_anybody_heard_of_it() {
    let mut ring = Script::ring(THREE, 1).await;
    let key = ring.key_of("a", "lock");
    let announcements = hold_announcements(&ring);
    let first = acquire(&ring, "a", &key, 1);
    announcements.caught(2).await;
    let frozen = ring.world.process("a").unwrap();
    frozen.scheduler.freeze();
    ring.drop_the_silent();
    ring.go_on_without("a").await;
    fencing_token(acquire(&ring, "b", &key, 2).await);

    // Every member notes the first grant now, which would have been enough under the old membership.
    announcements.deliver().await;
    sleep(A_MOMENT).await;
    frozen.scheduler.thaw();
    assert_eq!(first.await.unwrap().map_err(|failure| failure.kind), Err(FailureKind::OutcomeUnknown));
}

#[tokio::test(start_paused = true)]
async fn after_its_owners_loss_a_lock_lapses_at_its_ttl_and_no_sooner() {
    for (copies, is_restarted) in [(1, false), (1, true), (2, false), (2, true)] {
        let mut ring = Script::ring(THREE, copies).await;
        let key = ring.key_of("a", "lock");
        let asked = Instant::now();
        let first = fencing_token(acquire(&ring, CLIENT, &key, 1).await);
        // Late in its life, so that a TTL which began again would show.
        sleep(TTL / 2).await;
        if is_restarted {
            ring.world.end("a", Ending::Exit);
            ring.operator.start("a");
            ring.settle().await;
        } else {
            ring.lose("a").await;
        }

        sleep_until(asked + TTL - A_MOMENT).await;
        match (copies, acquire(&ring, CLIENT, &key, 2).await) {
            (1, answer) => assert_said_to_be_lost(answer),
            (_, answer) => assert_eq!(answer, Some(Ok(LockReply::Refused))),
        }
        sleep_until(asked + TTL + A_MOMENT).await;
        assert!(fencing_token(acquire(&ring, CLIENT, &key, 2).await) > first);
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_that_missed_a_grant_hears_of_it_from_the_others_when_the_owner_is_lost() {
    let ring = Script::ring(THREE, 1).await;
    let key = ring.key_of("a", "lock");
    let missed =
        ring.hold(|call| (call.from, call.to) == ("a", "c") && matches!(call.request, Request::LockExpiryBounds(_)));
    missed.lose();
    fencing_token(acquire(&ring, "a", &key, 1).await);
    assert!(missed.count() > 0);

    // One after the other, those who heard of it first hand are gone.
    for name in ["a", "b"] {
        ring.world.end(name, Ending::Exit);
        sleep(4 * A_MOMENT).await;
    }
    ["a", "b"].iter().for_each(|name| ring.operator.start(name));
    ring.settle().await;
    assert_said_to_be_lost(acquire(&ring, CLIENT, &key, 2).await);
}
