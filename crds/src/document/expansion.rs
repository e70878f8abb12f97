//! How much memory a document takes once it is parsed, worked out without parsing it into values.
//!
//! The size of its text says little. An alias repeats a whole subtree, and `{a: 1}` becomes hundreds of bytes.

use std::collections::BTreeMap;

use serde_saphyr::granit_parser::{Event, Parser};

use super::error::DocumentError;

/// The largest settings without aliases take a little less.
const MAX_EXPANDED_BYTES: usize = 10 << 20;
/// An error quotes a text with its escapes, which may be six times as long.
const MAX_TEXT_BYTES: usize = 64 << 10;
const MAX_DEPTH: usize = 64;

/// A value's place in its list or object, and its text's rounding.
const VALUE_BYTES: usize = 48;
/// An object keeps up to 11 fields in one node of this size, and splits a full one into halves.
const NODE_BYTES: usize = 640;
const FIELDS_A_NODE: usize = 5;
/// What the parser keeps of each value within an anchor, a merge or a key.
const RECORDED_BYTES: usize = 256;

#[derive(Clone, Copy, Default)]
struct Size {
    values: usize,
    bytes: usize,
}

/// A list or an object that has begun.
struct Open {
    anchor: usize,
    is_object: bool,
    /// An object's keys and values both count.
    children: usize,
    /// Its last key was `<<`.
    is_merging: bool,
    is_recorded: bool,
    /// The whole document's size when it began.
    before: Size,
}

#[derive(Default)]
struct Meter {
    open: Vec<Open>,
    anchors: BTreeMap<usize, Size>,
    /// Of the values so far, with each alias as what it stands for.
    tree: Size,
    recorded_bytes: usize,
}

impl Meter {
    /// Whether the parser records the next value whole, and does not just pass it on.
    fn records_next(&self, is_scalar: bool) -> bool {
        let is_key = |open: &Open| open.is_object && open.children.is_multiple_of(2);
        self.open.last().is_some_and(|open| if is_key(open) { !is_scalar } else { open.is_merging })
    }

    /// `copies` is how often the parser records it for its own sake.
    fn add(&mut self, size: Size, copies: usize) {
        let copies = copies + self.open.iter().filter(|open| open.is_recorded).count();
        self.recorded_bytes += copies * size.values * RECORDED_BYTES;
        self.tree.values += size.values;
        self.tree.bytes += size.bytes;
        if let Some(parent) = self.open.last_mut() {
            parent.is_merging = false;
            parent.children += 1;
            if parent.is_object && parent.children % (2 * FIELDS_A_NODE) == 1 {
                self.tree.bytes += NODE_BYTES;
            }
        }
    }

    fn begin(&mut self, anchor: usize, is_object: bool) {
        let is_recorded = anchor != 0 || self.records_next(false);
        self.add(Size { values: 1, bytes: 0 }, 0);
        self.open.push(Open { anchor, is_object, children: 0, is_merging: false, is_recorded, before: self.tree });
        self.tree.bytes += 3 * VALUE_BYTES;
    }

    fn end(&mut self) {
        if let Some(Open { anchor: anchor @ 1.., before, .. }) = self.open.pop() {
            let size = Size { values: 1 + self.tree.values - before.values, bytes: self.tree.bytes - before.bytes };
            self.anchors.insert(anchor, size);
            self.recorded_bytes += RECORDED_BYTES;
        }
    }

    fn scalar(&mut self, text: &str, anchor: usize) {
        let size = Size { values: 1, bytes: VALUE_BYTES + text.len() };
        if anchor != 0 {
            self.anchors.insert(anchor, size);
        }
        self.add(size, 2 * usize::from(anchor != 0));
        self.open.last_mut().into_iter().for_each(|open| open.is_merging = open.is_object && text == "<<");
    }

    fn alias(&mut self, anchor: usize) {
        let size = self.anchors.get(&anchor).copied().unwrap_or_default();
        self.add(size, usize::from(self.records_next(false)));
    }

    fn bytes(&self) -> usize {
        self.tree.bytes + self.recorded_bytes
    }
}

fn text_too_long() -> DocumentError {
    DocumentError::Invalid("it contains a string over 64 KiB; shorten that string".to_owned())
}

/// Of YAML or JSON. A syntax error only ends the count, as the parser then stops there too and explains it.
pub(super) fn expanded_bytes(text: &str) -> Result<usize, DocumentError> {
    let mut meter = Meter::default();
    for (event, span) in Parser::new_from_str(text).map_while(Result::ok) {
        match event {
            Event::Scalar { value, .. } if value.len() > MAX_TEXT_BYTES => return Err(text_too_long()),
            Event::Scalar { value, anchor_id, .. } => meter.scalar(&value, anchor_id),
            Event::Alias { anchor_id, .. } => meter.alias(anchor_id),
            Event::SequenceStart { anchor_id, .. } => meter.begin(anchor_id, false),
            Event::MappingStart { anchor_id, .. } => meter.begin(anchor_id, true),
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => meter.end(),
            _ => {}
        }
        if meter.bytes() > MAX_EXPANDED_BYTES || meter.open.len() > MAX_DEPTH {
            return Err(DocumentError::Invalid(format!(
                "at line {} it exceeds a limit: 64 levels of nesting, or 10 MiB after parsing and expanding aliases; \
                 simplify it",
                span.start.line()
            )));
        }
    }
    Ok(meter.bytes())
}

/// For JSON that is parsed straight into a type, and so is never expanded.
pub(super) fn check_texts(json: &[u8]) -> Result<(), DocumentError> {
    let mut opened_at = None;
    let mut bytes = json.iter().enumerate();
    while let Some((at, byte)) = bytes.next() {
        match (byte, opened_at) {
            (_, Some(start)) if at - start > MAX_TEXT_BYTES + 1 => return Err(text_too_long()),
            (b'\\', _) => _ = bytes.next(),
            (b'"', _) => opened_at = opened_at.xor(Some(at)),
            _ => {}
        }
    }
    Ok(())
}
