//! Plain hits, answered between the socket and the store with no request or response built.
//!
//! A connection starts here. At the first request that is anything else, it passes to hyper with its unread bytes, and
//! never comes back. So whatever is refused, has a body or has to wait is hyper's, and a reply from here is one that
//! hyper would have sent. docs/reference/benchmarks.md says what this gains.

mod reply;
mod request;

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use bytes::{Buf, Bytes};
use peerfill_node::Api;
use peerfill_node::command::{Found, Read};
use peerfill_store::{Field, Kind, Record};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use self::reply::Replies;
use self::request::{Parsed, PlainGet};
use super::access::Access;
use super::connection::Watched;
use super::port::{HttpFront, Port};
use super::{app, proxy};

const INPUT_BYTES: usize = 4 << 10;

pub(super) struct Shortcut<'a> {
    api: &'a Api,
    serves: Serves<'a>,
    read: Read,
}

enum Serves<'a> {
    App(&'a Access),
    Proxy { group: &'a str },
}

impl<'a> Shortcut<'a> {
    /// `None` for a port that logs its requests or adds CORS headers.
    pub(super) fn of(front: &'a HttpFront) -> Option<Self> {
        if front.port.logs_requests() {
            return None;
        }
        let (serves, proxied) = match &front.port {
            Port::App(port) if port.access.web_origins.is_empty() => (Serves::App(&port.access), None),
            Port::Proxy(port) => (Serves::Proxy { group: &port.group }, Some(Default::default())),
            _ => return None,
        };
        Some(Self { api: &front.api, serves, read: Read { proxied, ..Read::plain(true) } })
    }

    /// Returns at the first request that is hyper's. An error ends the connection.
    pub(super) async fn answer_hits(&self, stream: &mut Watched) -> io::Result<()> {
        let mut input = Vec::with_capacity(INPUT_BYTES);
        let mut replies = Replies::new();
        loop {
            if stream.read_buf(&mut input).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            let mut unread = &input[..];
            let is_hypers = loop {
                let get = match request::parse(unread) {
                    Parsed::Plain(get) => get,
                    Parsed::Partial => break unread.len() >= INPUT_BYTES,
                    Parsed::Other => break true,
                };
                let Ok(Some(found)) = catch_unwind(AssertUnwindSafe(|| self.find(&get))) else { break true };
                unread = &unread[get.length..];
                match self.serves {
                    Serves::App(_) => replies.add_head(&found),
                    Serves::Proxy { .. } => replies.add_proxied_head(&found, self.api.unix_now()),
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
                stream.put_back(Bytes::copy_from_slice(unread));
                return Ok(());
            }
            input.drain(..input.len() - unread.len());
        }
    }

    fn find(&self, get: &PlainGet<'_>) -> Option<Found> {
        let uri = get.target.parse().ok()?;
        let key = match self.serves {
            Serves::App(access) if access.admits(get.authorization) => app::key_of(self.api, &uri)?,
            // At a proxy, a request with credentials is the origin's to answer.
            Serves::Proxy { group } if get.authorization.is_none() => proxy::unlimited_key(self.api, group, &uri)?,
            _ => return None,
        };
        self.api.hit_if(&key, &self.read, |record| self.can_serve(record))
    }

    /// The request's headers are not kept, so a reply that varies by them is hyper's.
    fn can_serve(&self, record: &Record) -> bool {
        let is_value = match record.kind() {
            None | Some(Kind::Loaded) => matches!(self.serves, Serves::App(_)),
            Some(Kind::Proxied(reply)) => reply.status == 200 && record.field(Field::Selector).is_none(),
            Some(_) => false,
        };
        is_value && record.head().len() <= reply::MOST_STORED_HEAD_BYTES
    }
}
