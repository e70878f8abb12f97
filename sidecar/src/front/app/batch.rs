//! `_mget` and `_mset`.

use std::collections::{BTreeMap, BTreeSet};

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use http::{Request, StatusCode};
use hyper::body::Incoming;
use peerfill_crds::Span;
use peerfill_node::Api;
use peerfill_node::api::OnKeys;
use peerfill_node::command::{Condition, KeyCommand, Outcome, Read};
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::{GroupId, Key};
use peerfill_store::{Field, IncomingValue, Purpose, Record, RecordHead, Reservation, Room, check_tag, join_tags};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

use super::json::{self as body, Few};
use crate::front::code::Code;
use crate::front::response::{self, HttpResponse, Refusal};

const MOST_KEYS: usize = 10_000;
/// A batch of up to this many needs no time slice.
const FEW_KEYS: usize = 128;
const TOO_MANY: &str = "a batch can have at most 10,000 keys; split it";
/// A key's command, and its error if it has one.
const BYTES_A_KEY: usize = 512;
/// What a short string takes once it is parsed, beside its bytes.
const BYTES_A_STRING: usize = 32;
/// A multiple of three, so that the base64 of its pieces joins up.
const PIECE_BYTES: usize = 24 << 10;
/// About a millisecond of parsing.
const LARGE_BODY_BYTES: usize = 256 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    keys: Few<String, MOST_KEYS>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Items {
    items: Few<(String, Item), MOST_KEYS>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Item {
    value: String,
    ttl: Option<Span>,
    tags: Option<Few<String, 64>>,
}

/// Also returns the memory that it is counted as.
async fn read<T: DeserializeOwned + Send + 'static>(
    api: &Api,
    request: Request<Incoming>,
    example: &'static str,
) -> Result<(T, Reservation), Failure> {
    // The text, what it is parsed into and the records that are made of that stand side by side.
    let most = (api.settings().memory().0 / 16) as usize;
    let room = Room::in_memory(most, "split the batch, or raise `memory` (a batch may use up to 1/16 of it)");
    let text = body::read(api, request, room).await?;
    let strings = work_on(api, &text, |text| text.iter().filter(|byte| **byte == b'"').count() / 2).await?;
    let bytes =
        2 * text.value().len() + strings.min(64 * MOST_KEYS) * BYTES_A_STRING + strings.min(MOST_KEYS) * BYTES_A_KEY;
    // `reserve` would refuse it as busy, and the caller would send the same batch again.
    if bytes > api.budget().ledger().capacity() / 2 {
        return Err(
            FailureKind::TooLarge.because("the batch has too many keys or tags for this node's `memory`; split it")
        );
    }
    let mut memory = api.budget().reserve(bytes, Purpose::Value).await?;
    memory.touch(usize::MAX);
    work_on(api, &text, move |text| Ok((body::parse(text, example)?, memory))).await?
}

/// Work on a large body cannot be cut into time slices, so it is done off the workers, for one batch at a time.
async fn work_on<T: Send + 'static>(
    api: &Api,
    body: &Record,
    work: impl FnOnce(&[u8]) -> T + Send + 'static,
) -> Result<T, Failure> {
    static ONE_AT_A_TIME: Semaphore = Semaphore::const_new(1);
    if body.value().len() <= LARGE_BODY_BYTES {
        let _slice = if Record::fits_inline(body.value().len()) { None } else { Some(api.time_slice().await) };
        return Ok(work(body.value()));
    }
    let turn = ONE_AT_A_TIME.acquire().await;
    let body = body.clone();
    spawn_blocking(move || (work(body.value()), turn).0).await.map_err(|_| Failure::panicked())
}

/// The keys of a batch that failed.
#[derive(Default)]
struct Failures(BTreeMap<String, Failure>);

impl Failures {
    /// `errors`, and `codes` if there are any.
    fn to_fields(&self) -> Map<String, Value> {
        let by_key = |part: fn(&Failure) -> Value| self.0.iter().map(|(key, it)| (key.clone(), part(it))).collect();
        let mut fields = Map::from_iter([("errors".to_owned(), Value::Object(by_key(|it| json!(it.message))))]);
        if !self.0.is_empty() {
            fields.insert("codes".to_owned(), Value::Object(by_key(|it| json!(Code::from(it.kind)))));
        }
        fields
    }

    fn changed_nothing(&self) -> bool {
        !self.0.values().any(|failure| matches!(failure.kind, FailureKind::OutcomeUnknown | FailureKind::Internal))
    }
}

fn at(key: &str) -> impl Fn(Failure) -> Failure {
    move |failure| failure.kind.because(format!("for {:?}, {failure}", &key[..key.floor_char_boundary(64)]))
}

pub(super) async fn get(api: &Api, group: GroupId, request: Request<Incoming>) -> Result<HttpResponse, Refusal> {
    let (Keys { keys }, memory) = read(api, request, r#"{"keys":["a","b"]}"#).await?;
    let mut names = Vec::new();
    let mut commands = Vec::new();
    let mut failures = Failures::default();
    let keys = keys.or_too_many(TOO_MANY)?;
    let slice = if keys.len() > FEW_KEYS { Some(api.time_slice().await) } else { None };
    for name in BTreeSet::from_iter(keys) {
        match api.groups().key(group, name.as_bytes().to_vec()) {
            Ok(key) => {
                commands.push((key, KeyCommand::Read(Read::whole())));
                names.push(name);
            }
            Err(failure) => _ = failures.0.insert(name, failure),
        }
    }
    let outcomes = api.execute(OnKeys(commands)).await;
    drop(slice);
    let text = br#"{"values":{"#.to_vec();
    let values = Values {
        api: api.clone(),
        group,
        names,
        outcomes,
        failures,
        text,
        value: None,
        has_one: false,
        _memory: memory,
    };
    let next = |values: Option<Values>| async move {
        let mut values = values?;
        let has_more = values.fill().await;
        Some((Bytes::from(std::mem::take(&mut values.text)), has_more.then_some(values)))
    };
    Ok(response::streamed("application/json", stream::unfold(Some(values), next)))
}

/// An answer that is written as its values come, since all of them together may not fit in memory.
struct Values {
    api: Api,
    group: GroupId,
    names: Vec<String>,
    outcomes: BoxStream<'static, (usize, Outcome)>,
    failures: Failures,
    text: Vec<u8>,
    /// The one that is being written, and how much of it has been.
    value: Option<(Record, usize)>,
    has_one: bool,
    _memory: Reservation,
}

impl Values {
    /// Adds about a piece to the text, and says whether there is more.
    async fn fill(&mut self) -> bool {
        while self.text.len() < PIECE_BYTES {
            if let Some((record, start)) = self.value.take() {
                let end = record.value().len().min(start + PIECE_BYTES);
                self.text.extend_from_slice(BASE64_STANDARD.encode(&record.value()[start..end]).as_bytes());
                if end < record.value().len() {
                    self.value = Some((record, end));
                } else {
                    self.text.push(b'"');
                }
            } else if let Some((place, outcome)) = self.outcomes.next().await {
                self.begin(place, outcome).await;
            } else {
                // The last fields go on from `values`, so they lose their opening brace.
                let rest = Value::Object(self.failures.to_fields()).to_string();
                self.text.extend_from_slice(format!("}},{}", &rest[1..]).as_bytes());
                return false;
            }
        }
        true
    }

    async fn begin(&mut self, place: usize, outcome: Outcome) {
        let name = std::mem::take(&mut self.names[place]);
        let whole = async {
            let key = self.api.groups().key(self.group, name.as_bytes().to_vec())?;
            self.api.whole_value(&key, outcome?).await
        };
        match whole.await {
            Ok(Some(found)) => {
                let comma = if std::mem::replace(&mut self.has_one, true) { "," } else { "" };
                self.text.extend_from_slice(format!("{comma}{}:\"", Value::from(name)).as_bytes());
                self.value = Some((found.record, 0));
            }
            Ok(None) => {}
            Err(failure) => _ = self.failures.0.insert(name, failure),
        }
    }
}

/// Nothing is written unless every item is sound.
pub(super) async fn set(api: &Api, group: GroupId, request: Request<Incoming>) -> Result<HttpResponse, Refusal> {
    let (Items { items }, _memory) =
        read(api, request, r#"{"items":{"a":{"value":"aGk=","ttl":"30s","tags":["t"]}}}"#).await?;
    let mut names = Vec::new();
    let mut commands = Vec::new();
    let items = items.or_too_many(TOO_MANY)?;
    let mut slice = if items.len() > FEW_KEYS { Some(api.time_slice().await) } else { None };
    for (name, item) in BTreeMap::from_iter(items) {
        if let Some(slice) = &mut slice {
            slice.renew_if_over().await;
        }
        // The key is in no URI that could be too long.
        let key = api.groups().key(group, name.as_bytes().to_vec());
        let key = key.map_err(|failure| at(&name)(FailureKind::BadInput.because(failure.message)))?;
        let command = put(api, &key, item).await.map_err(at(&name))?;
        commands.push((key, command));
        names.push(name);
    }
    let mut outcomes = api.execute(OnKeys(commands)).await;
    drop(slice);
    let mut failures = Failures::default();
    while let Some((place, outcome)) = outcomes.next().await {
        failures.0.extend(outcome.err().map(|failure| (std::mem::take(&mut names[place]), failure)));
    }
    let failed = failures.0.len();
    let all = names.len();
    if failed == 0 {
        return Ok(response::empty(StatusCode::NO_CONTENT));
    }
    let refusal = if failed == all && failures.changed_nothing() {
        Refusal::new(Code::Unavailable, "every key failed, and nothing was written; `errors` says why")
    } else {
        let cause =
            format!("{failed} of the {all} keys failed, and the rest were written; retry the keys under `errors`");
        Refusal::new(Code::OutcomeUnknown, cause)
    };
    Ok(response::refusal_with(refusal, failures.to_fields()))
}

async fn put(api: &Api, key: &Key<'_>, item: Item) -> Result<KeyCommand, Failure> {
    let tags =
        item.tags.map_or(Ok(Vec::new()), |tags| tags.or_too_many("a key can have at most 64 tags; use fewer"))?;
    tags.iter().try_for_each(|tag| check_tag(tag.as_bytes()))?;
    let mut head = RecordHead::new(&key.bytes);
    head.add(Field::Tags, &join_tags(tags.iter().map(String::as_bytes))?)?;
    let value = BASE64_STANDARD_NO_PAD.decode(item.value.trim_end_matches('=')).map_err(|_| {
        FailureKind::BadInput.because("the value is not base64; encode it with the standard alphabet, on one line")
    })?;
    let limits = api.limits(key.group);
    let room = Room::in_memory(limits.most as usize, limits.advice);
    let mut incoming = IncomingValue::new(api.budget(), room, value.len() as u64, Purpose::PeersValue).await?;
    incoming.append(&value).await?;
    Ok(KeyCommand::Put {
        record: incoming.finish(head).await?,
        ttl: item.ttl.map(|span| span.0),
        condition: Condition::default(),
    })
}
