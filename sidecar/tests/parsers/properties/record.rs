use peerfill_node::command::Found;
use peerfill_node::rmw::item::ItemInfo;
use peerfill_store::{Field, Record, RecordHead};

/// A head is refused, or keeps its value apart from it whatever its fields claim, and gives up one field alone.
pub(crate) fn check(bytes: &[u8]) -> bool {
    let Some(head) = RecordHead::from_wire(bytes.to_vec()) else { return false };
    let record = Record::inline(head, b"value");
    assert_eq!((record.head(), record.value()), (bytes, &b"value"[..]));

    let untagged = record.with_head(record.head_without(Field::Tags));
    assert_eq!((untagged.key(), untagged.value(), untagged.tags().count()), (record.key(), record.value(), 0));
    assert_eq!((untagged.meta(), untagged.status()), (record.meta(), record.status()));
    let info = |record| ItemInfo::of(&Found { record, version: 1, ttl: Some(Default::default()), loaded: false });
    assert_eq!(info(untagged), info(record));
    true
}
