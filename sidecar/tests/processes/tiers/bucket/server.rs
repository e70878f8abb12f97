//! The server and its relay do what the other tests take for granted.

use http::Method;
use peerfill_e2e::xml_texts;

use super::*;

#[tokio::test]
async fn the_server_has_conditional_writes_ranges_multipart_and_paged_listings() {
    let (_ring, _, s3) = bucket_ring_of(&[], "").await;
    let entry = Endpoint::new(s3.relay.address());
    let call = |method, target: &str| Bucket::call(&entry, method, &format!("/cache{target}"));
    let create = |body| call(Method::PUT, "/ring/a").header("If-None-Match", "*").body(body);
    create("first").await.has_status(200);
    create("second").await.has_status(412);
    assert_eq!(call(Method::GET, "/ring/a").header("Range", "bytes=1-3").await.has_status(206).body, "irs");

    let begun = call(Method::POST, "/ring/b?uploads").await.text();
    let value = pattern(6 * MIB);
    let upload = format!("/ring/b?uploadId={}", xml_texts(&begun, "UploadId").next().unwrap());
    let mut parts = String::new();
    for (number, part) in [(1, value.slice(..5 * MIB)), (2, value.slice(5 * MIB..))] {
        let sent = call(Method::PUT, &format!("{upload}&partNumber={number}")).body(part).await;
        parts +=
            &format!("<Part><PartNumber>{number}</PartNumber><ETag>{}</ETag></Part>", sent.header("ETag").unwrap());
    }
    call(Method::POST, &upload).body(format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>")).await;
    call(Method::GET, "/ring/b").await.has_value(&value);

    call(Method::PUT, "/ring/c").await.has_status(200);
    s3.relay.list_in_pages_of(1);
    let page = call(Method::GET, "?list-type=2&max-keys=1000&start-after=ring/a").await.text();
    assert_eq!(xml_texts(&page, "Key").collect::<Vec<_>>(), ["ring/b"]);
    assert_eq!((s3.relay.counts().requests, s3.relay.counts().cut_listings), (10, 1));
}

#[tokio::test]
async fn only_a_lost_reply_or_a_held_request_gets_past_a_faulty_relay() {
    let (_ring, _, mut s3) = bucket_ring_of(&[], "").await;
    for (fault, status) in [
        (Fault::Throttle, Some(503)),
        (Fault::Fail, Some(500)),
        (Fault::Refuse, None),
        (Fault::LoseReply, None),
        (Fault::Hang, None),
        (Fault::Hold, Some(200)),
    ] {
        s3.relay.cause(fault).await;
        let entry = Endpoint::new(s3.relay.address());
        let before = s3.relay.counts().faulted;
        let put = tokio::spawn(Bucket::call(&entry, Method::PUT, &format!("/cache/ring/{fault:?}")).send());
        eventually("it has met the fault", async || put.is_finished() || s3.relay.counts().faulted > before).await;
        s3.relay.mend().await;
        assert_eq!(put.await.unwrap().ok().map(|reply| reply.status), status, "{fault:?}");
    }
    let names: Vec<_> = s3.bucket.objects().await.into_iter().map(|object| object.name).collect();
    assert_eq!(names, ["Hold", "LoseReply"]);
}
