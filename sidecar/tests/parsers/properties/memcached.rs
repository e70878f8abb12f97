use peerfill::front::memcached::protocol::{Answer, Form, MAX_LINE_BYTES, Order, Parser, Rejection, Request};
use peerfill_node::rmw::item::ItemInfo;
use peerfill_store::Millis;
use peerfill_store::failure::FailureKind;

/// A request with its key, and its block if that was as long as announced.
type Parsed = (Form, Request<'static>, Option<Vec<u8>>);

/// The requests are the same however the bytes are cut into reads, and each can be answered in every way.
pub(crate) fn check(bytes: &[u8]) -> bool {
    let whole = parse(bytes, usize::MAX);
    for read in [1, 7] {
        assert_eq!(parse(bytes, read), whole, "in reads of {read}");
    }
    whole.iter().for_each(check_answers);
    whole.iter().any(|(_, request, _)| matches!(request, Request::Item(..)))
}

pub(crate) fn parse(bytes: &[u8], read: usize) -> Vec<Parsed> {
    let mut parser = Parser::default();
    let mut parsed = Vec::<Parsed>::new();
    let mut taken = 0;
    let mut arrived = 0;
    let mut open_block: Option<(Parsed, u64)> = None;
    loop {
        let mut unread = &bytes[taken..arrived];
        let has_advanced = match open_block.take() {
            Some(((form, request, Some(mut block)), length)) => {
                let wanted = (length - block.len() as u64).min(unread.len() as u64);
                block.extend(unread.split_off(..wanted as usize).unwrap());
                let end = (block.len() as u64 == length).then(|| parser.end_block(&mut unread)).flatten();
                match end {
                    Some(is_sound) => parsed.push((form, request, is_sound.then_some(block))),
                    None => open_block = Some(((form, request, Some(block)), length)),
                }
                end.is_some()
            }
            _ => {
                let next = parser.next(&mut unread, &|| Millis(1_800_000_000_000));
                match next.clone().map(|(form, request)| (form, owned(request))) {
                    Some((form, request @ Request::Item(_, Order { block: Some(block), .. }))) => {
                        open_block = Some(((form, request, Some(Vec::new())), block.length));
                    }
                    Some((form, request @ Request::Rejected(Rejection::Fatal(_)))) => {
                        parsed.push((form, request, None));
                        return parsed;
                    }
                    Some((form, request)) => parsed.push((form, request, None)),
                    None => {}
                }
                next.is_some()
            }
        };
        taken = arrived - unread.len();
        assert!(parsed.len() <= bytes.len(), "it makes requests out of nothing");
        if !has_advanced {
            assert!(unread.len() < MAX_LINE_BYTES, "it wants more than a connection's buffer holds");
            if arrived == bytes.len() {
                return parsed;
            }
            arrived = bytes.len().min(arrived.saturating_add(read));
        }
    }
}

fn owned(request: Request<'_>) -> Request<'static> {
    match request {
        Request::Item(key, order) => Request::Item(key.into_owned().into(), order),
        Request::EndOfKeys => Request::EndOfKeys,
        Request::Flush(delay) => Request::Flush(delay),
        Request::Stats(topic) => Request::Stats(topic),
        Request::Version => Request::Version,
        Request::Noop => Request::Noop,
        Request::Quit => Request::Quit,
        Request::Rejected(rejection) => Request::Rejected(rejection),
    }
}

/// No key, token or message makes an answer look like two.
fn check_answers((form, request, _): &Parsed) {
    let failure = FailureKind::OriginFailed.because("it said\r\nEND\r\n");
    let item = Answer::Item(ItemInfo { length: 3, ..ItemInfo::default() });
    let (key, answers) = match request {
        Request::Item(key, _) => (&key[..], vec![item, Answer::Missing, Answer::Differs, Answer::Failed(&failure)]),
        Request::Rejected(rejection) => (&[][..], vec![Answer::Rejected(*rejection)]),
        _ => (&[][..], vec![Answer::Done]),
    };
    for answer in answers {
        let mut out = Vec::new();
        let to_follow = if form.write(&mut out, key, answer) { 3 } else { 0 };
        match form {
            _ if out.is_empty() => assert_eq!(to_follow, 0),
            Form::Binary(_) => {
                let body = u32::from_be_bytes(*out[8..].first_chunk().unwrap());
                assert_eq!(out.len() + to_follow, 24 + body as usize);
            }
            _ => {
                let lines = 1 + usize::from(out.starts_with(b"VA ") && to_follow == 0);
                assert!(
                    out.ends_with(b"\r\n") && out.iter().filter(|byte| **byte == b'\n').count() == lines,
                    "{out:?}"
                );
            }
        }
    }
}
