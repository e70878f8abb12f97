//! Ending an HTTP connection so that its caller learns what happened.

use std::io;
use std::time::Duration;

use http::StatusCode;
use peerfill_node::peer::Stream;
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::code::Code;
use super::response::Refusal;

/// A caller that sends nothing for this long has finished sending.
const QUIET: Duration = Duration::from_millis(500);
const LONGEST_LINGER: Duration = Duration::from_secs(10);

/// In place of hyper's own reply to a head that it cannot parse, which has this status and no body.
pub(super) async fn refuse_head(stream: &mut Stream, status: StatusCode) -> io::Result<()> {
    let refusal = match status {
        StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE => Refusal::new(
            Code::HeadTooLarge,
            "the request line and headers are over 64 KiB, or there are over 100 headers; send fewer or shorter \
             headers",
        ),
        StatusCode::URI_TOO_LONG => {
            Refusal::new(Code::KeyTooLong, "the request target is over 64 KiB; a key can be at most 1,024 bytes")
        }
        _ => Refusal::new(
            Code::BadInput,
            "this is not well-formed HTTP/1.1; check the port, and percent-encode spaces and other special characters \
             in a key",
        ),
    };
    let send = async {
        stream.write_all(&refusal.into_last_reply()).await?;
        stream.shutdown().await
    };
    timeout(LONGEST_LINGER, send).await?
}

/// Reads what the caller is still sending. To close with bytes unread resets the connection, and the caller may then
/// lose its reply: RFC 9112 section 9.6.
pub(super) async fn linger(stream: &mut Stream) {
    let mut unread = vec![0; 8 << 10];
    let discard = async { while let Ok(Ok(1..)) = timeout(QUIET, stream.read(&mut unread)).await {} };
    let _ = timeout(LONGEST_LINGER, discard).await;
}

/// In HTTP/1.0 a reply may end where its connection does, so only a reset tells a cut one from a whole one.
pub(super) fn reset_when_dropped(stream: &Stream) {
    let socket = match stream {
        Stream::Left(plain) => plain,
        Stream::Right(tls) => tls.get_ref().0,
    };
    let _ = SockRef::from(socket).set_linger(Some(Duration::ZERO));
}
