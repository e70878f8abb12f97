//! A caller's wait on a flight, and what it does when the reply turns out not to be for it.

use http::header::COOKIE;
use peerfill_store::Field;

use super::Seat;
use super::flight::{Body, Head, Stage};
use crate::caching::{Keep, Miss, Selector, Sharing};
use crate::command::{Awaits, Fetched, Found, Outcome, Read, Reply};
use crate::node::Node;

/// A caller that has been on this many flights of others goes alone.
const MOST_RIDES: usize = 3;

/// One caller, and what it has learnt from the flights that it has been on.
pub struct Rider {
    pub read: Read,
    varies_by: Vec<u8>,
    rides: usize,
}

pub enum Ride {
    Over(Outcome),
    /// The store is to be looked at again.
    Again,
}

impl Rider {
    pub fn new(read: &Read) -> Self {
        Self { read: read.clone(), varies_by: Vec::new(), rides: 0 }
    }

    pub fn inform(&self, miss: Miss) -> Miss {
        if self.varies_by.is_empty() { miss } else { Miss { varies_by: self.varies_by.clone(), ..miss } }
    }

    fn again(&mut self, alone: bool) -> Ride {
        self.rides += 1;
        self.read.alone |= alone || self.rides >= MOST_RIDES;
        Ride::Again
    }

    fn can_begin(&self, head: &Head, body: &Body) -> bool {
        match (body, self.read.awaits) {
            (Body::Held, _) | (Body::Streaming, Awaits::Whole) => false,
            (Body::Streaming, Awaits::Length) => head.length.is_some() || head.may_never_end(),
            _ => true,
        }
    }
}

impl Node {
    pub(in crate::node) async fn ride(&self, seat: Seat, rider: &mut Rider) -> Ride {
        let (flight, _awaited) = (seat.flight.clone(), self.streams.awaited.clone());
        let fetched = |head: &Head, record, ttl, stored| Fetched {
            found: Found { record, version: flight.version, ttl, loaded: true },
            cause: flight.miss.cause,
            origin_status: Some(head.origin_status.as_u16()),
            collapsed: !seat.is_first,
            stored,
            stream: None,
        };
        loop {
            let (advanced, stage) = (flight.advanced.notified(), flight.stage());
            let fetched = match stage {
                Stage::Asking => None,
                Stage::Failed(failure) => return Ride::Over(Err(failure)),
                Stage::Answered(head, body) => match (&head.described, body) {
                    (described, _) if flight.was_purged(&described.record, seat.doubts) => return rider.again(false),
                    (described, body) if seat.is_first || matches!(described.sharing, Sharing::All) => match body {
                        _ if !seat.is_first && !head.answers(&rider.read) => {
                            let selector = described.record.field(Field::Selector).unwrap_or_default();
                            rider.varies_by = Selector::names(selector).to_vec();
                            return rider.again(false);
                        }
                        Body::Whole { record, ttl, stored } => Some(fetched(&head, record, ttl, stored)),
                        body if rider.can_begin(&head, &body) => {
                            let is_kept =
                                described.keep == Keep::Entry && matches!(body, Body::Streaming | Body::Passing);
                            let fetched = fetched(&head, described.record.clone(), described.ttl, is_kept);
                            let stream = self.open_stream(seat.reader, head.length).await;
                            return Ride::Over(
                                stream.map(|it| Reply::Fetched(Fetched { stream: Some(it), ..fetched })),
                            );
                        }
                        _ => None,
                    },
                    (described, _) => match &described.sharing {
                        Sharing::Only(bare) => Some(fetched(&head, bare.clone(), Some(Default::default()), false)),
                        Sharing::NothingForACookie => {
                            return rider.again(rider.read.proxied.as_ref().is_some_and(|it| it.contains_key(COOKIE)));
                        }
                        _ => return rider.again(true),
                    },
                },
            };
            if let Some(fetched) = fetched {
                return Ride::Over(Ok(Reply::Fetched(fetched)));
            }
            advanced.await;
        }
    }
}
