//! What `memccapable` leaves out of the binary protocol.

use bytes::Buf;

use super::*;

const GET: u8 = 0x00;
const SET: u8 = 0x01;
const DELETE: u8 = 0x04;
const NOOP: u8 = 0x0a;
const TOUCH: u8 = 0x1c;
const GAT_WITH_KEY_QUIETLY: u8 = 0x24;

#[derive(Debug)]
pub(super) struct Packet {
    pub status: u16,
    cas: u64,
    pub body: Vec<u8>,
}

impl Caller {
    async fn send_packet(&mut self, opcode: u8, cas: u64, [extras, key, value]: [&[u8]; 3]) {
        let key_length = (key.len() as u16).to_be_bytes();
        let body = [extras, key, value].concat();
        let start = [0x80, opcode, key_length[0], key_length[1], extras.len() as u8, 0, 0, 0];
        let packet = [&start[..], &(body.len() as u32).to_be_bytes(), b"mine", &cas.to_be_bytes(), &body].concat();
        self.0.write_all(&packet).await.unwrap();
    }

    async fn call(&mut self, opcode: u8, cas: u64, parts: [&[u8]; 3]) -> Packet {
        self.send_packet(opcode, cas, parts).await;
        let mut header = [0; 24];
        timeout(PATIENCE, self.0.read_exact(&mut header)).await.unwrap().unwrap();
        assert_eq!((header[0], header[1], &header[12..16]), (0x81, opcode, &b"mine"[..]));
        let mut body = vec![0; (&header[8..]).get_u32() as usize];
        self.0.read_exact(&mut body).await.unwrap();
        Packet { status: (&header[6..]).get_u16(), cas: (&header[16..]).get_u64(), body }
    }

    pub(super) async fn binary_noop(&mut self) -> Packet {
        self.call(NOOP, 0, [b""; 3]).await
    }
}

#[tokio::test]
async fn a_touch_keeps_the_cas_and_a_delete_heeds_it() {
    let (ring, _) = memcached_ring_of(THREE, NO_ORIGIN).await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    let minute = 60_u32.to_be_bytes();
    for key in own_and_remote_keys(&ring).await {
        let target = path(&key);
        let key = key.as_bytes();
        caller.send_packet(GAT_WITH_KEY_QUIETLY, 0, [&minute, key, b""]).await;
        assert_eq!(caller.call(TOUCH, 0, [&minute, key, b""]).await.status, 1);
        let cas = caller.call(SET, 0, [b"FLAG\0\0\0\0", key, b"value"]).await.cas;
        assert_eq!(caller.call(TOUCH, 0, [&minute, key, b""]).await.cas, cas);
        ring["c"].get(&target).await.has_hit("value").has_ttl_near(60);
        let got = caller.call(GAT_WITH_KEY_QUIETLY, 0, [&minute, key, b""]).await;
        assert_eq!((got.cas, got.body), (cas, [b"FLAG", key, b"value"].concat()));
        assert_eq!(caller.call(DELETE, cas + 1, [b"", key, b""]).await.status, 2);
        assert_eq!(caller.call(DELETE, cas, [b"", key, b""]).await.status, 0);
    }
}

#[tokio::test]
async fn a_bad_packet_is_refused_and_the_next_one_read() {
    let (ring, _) = memcached_ring_of(&["a"], "maxValueSize: 1Ki").await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    for (opcode, parts, status) in [
        (0x55, [&b""[..], b"k", b"value"], 0x81),
        (GET, [b"", b"", b""], 4),
        (GET, [b"", b"k", b"value"], 4),
        (SET, [b"", b"k", b"value"], 4),
        (SET, [&[0; 8], &[b'k'; 60_000], b"value"], 4),
        (SET, [&[0; 8], b"k", &[0x80; 100_000]], 3),
        (SET, [&[0; 8], &[b' '; 1024], &[0x80; 1024]], 0),
    ] {
        let answer = caller.call(opcode, 0, parts).await;
        assert_eq!((answer.status, answer.body.is_empty()), (status, status == 0), "{answer:?}");
    }
    assert_eq!(stored_keys(&ring["a"]).await, 1);
    caller.send("set k 0 0 5|value|get k|").await;
    assert!(caller.until_closed().await.contains("start it with 0x80"));
}
