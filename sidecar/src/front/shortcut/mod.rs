//! Plain hits, answered between the socket and the store with no request or response built.
//!
//! A connection starts here, and passes to hyper with its unread bytes at the first request that is anything else. So
//! whatever is refused, has a body or has to wait is hyper's, and a reply from here is one that hyper would have sent.

mod reply;
mod request;

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use bytes::{Buf, Bytes};
use peerfill_node::command::{Found, Read};
use peerfill_store::{Field, Kind, Record};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use self::reply::Replies;
use self::request::Parsed;
pub use self::request::is_plain;
use super::connection::Watched;
use super::{Front, Port, app, proxy};

const INPUT_BYTES: usize = 4 << 10;
/// A turn that answers fewer requests than this saves less than it costs to come here and go back.
const WORTHWHILE: usize = 3;
const MOST_AWAITED: u32 = 256;

/// One connection's turns.
pub struct Shortcut<'a> {
    front: &'a Front,
    read: Read,
    /// Plain requests that hyper is to answer before the next turn. It doubles while turns are not worthwhile.
    pub awaited: u32,
}

impl<'a> Shortcut<'a> {
    pub fn of(front: &'a Front) -> Option<Self> {
        let proxied = match front.port {
            _ if front.request_log.is_some() => return None,
            Port::App if front.access.token.is_none() && front.access.web_origins.is_empty() => None,
            Port::Proxy { .. } => Some(Default::default()),
            _ => return None,
        };
        Some(Self { front, read: Read { proxied, ..Read::plain(true) }, awaited: 1 })
    }

    /// Returns at a request that is hyper's. An error ends the connection.
    pub async fn take_turn(&mut self, stream: &mut Watched) -> io::Result<()> {
        let (mut input, mut replies, mut answered) = (Vec::with_capacity(INPUT_BYTES), Replies::new(), 0_usize);
        loop {
            if stream.read_buf(&mut input).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            let mut unread = &input[..];
            let is_hypers = loop {
                let (target, length) = match request::parse(unread) {
                    Parsed::Plain { target, length } => (target, length),
                    Parsed::Partial => break unread.len() >= INPUT_BYTES,
                    Parsed::Other => break true,
                };
                let Some(found) = catch_unwind(AssertUnwindSafe(|| self.find(target))).ok().flatten() else {
                    break true;
                };
                (unread, answered) = (&unread[length..], answered.saturating_add(1));
                match self.read.proxied {
                    Some(_) => replies.add_proxied_head(&found, self.front.api.unix_now()),
                    None => replies.add_head(&found),
                }
                if !replies.add_value(found.record.value()) {
                    stream.write_all_buf(&mut Buf::chain(replies.bytes(), found.record.value())).await?;
                    replies.clear();
                }
            };
            stream.write_all(replies.bytes()).await?;
            stream.flush().await?;
            replies.clear();
            if stream.activity().is_closing() {
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
            if is_hypers {
                self.awaited = if answered < WORTHWHILE { MOST_AWAITED.min(self.awaited * 2) } else { 1 };
                stream.put_back(Bytes::copy_from_slice(unread));
                return Ok(());
            }
            input.drain(..input.len() - unread.len());
        }
    }

    fn find(&self, target: &str) -> Option<Found> {
        let (api, uri) = (&self.front.api, target.parse().ok()?);
        let key = match &self.front.port {
            Port::Proxy { group } => proxy::unlimited_key(api, group, &uri)?,
            _ => app::key_of(api, &uri)?,
        };
        api.hit_if(&key, &self.read, |record| self.takes(record))
    }

    /// The request's headers are not kept, so a reply that varies by them is hyper's.
    fn takes(&self, record: &Record) -> bool {
        let is_value = match record.kind() {
            None | Some(Kind::Loaded) => self.read.proxied.is_none(),
            Some(Kind::Proxied(reply)) => reply.status == 200 && record.field(Field::Selector).is_none(),
            Some(_) => false,
        };
        is_value && record.head().len() <= reply::MOST_STORED_HEAD_BYTES
    }
}
