//! A bug in one load fails that load alone.

use peerfill_node::api::OnKey;
use peerfill_node::command::KeyCommand;
use peerfill_store::failure::FailureKind;

use crate::machines::Ending;
use crate::traffic::key_at;
use crate::world::{Lower, PANICKING_KEY, Workload, World};

#[tokio::test(start_paused = true)]
async fn a_panic_in_a_load_fails_its_waiters_and_nothing_else() {
    let world = World::new(0, 1, Lower::None, Workload::Values, None);
    world.start_alone();
    let node = world.process("a").unwrap().node.clone();
    let get = async |key| node.api.execute(OnKey(&key_at(&node, key), KeyCommand::Get { load: true })).await;
    for loads in 1..=2 {
        let (first, second, other) = tokio::join!(get(PANICKING_KEY), get(PANICKING_KEY), get("loaded1"));
        assert_eq!([first.unwrap_err().kind, second.unwrap_err().kind], [FailureKind::Internal; 2]);
        assert!(other.is_ok());
        assert_eq!(world.rows.lock()[PANICKING_KEY.as_bytes()].loads, loads);
    }
    world.end("a", Ending::Exit);
}
