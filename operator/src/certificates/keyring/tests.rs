use std::collections::BTreeSet;
use std::sync::Arc;

use peerfill_crds::{CLIENT_NAME, MEMBER_NAME};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::UnixTime;
use rustls::server::WebPkiClientVerifier;

use super::*;
use crate::certificates::ring::holders;
use crate::certificates::tls::provider;

const START: u64 = 1_800_000_000;

fn time(seconds: u64) -> UnixTime {
    UnixTime::since_unix_epoch(Duration::from_secs(seconds))
}

fn takes_for_a_member(judge: &Keyring, shown: &Keyring, name: &str, now: u64) -> bool {
    let roots = Arc::new(judge.credentials(CLIENT_NAME).unwrap().roots().unwrap());
    let leaf = shown.credentials(name).unwrap().certificate().unwrap();
    let verifier = WebPkiServerVerifier::builder_with_provider(roots, provider()).build().unwrap();
    verifier.verify_server_cert(&leaf, &[], &MEMBER_NAME.try_into().unwrap(), &[], time(now)).is_ok()
}

fn admits(judge: &Keyring, shown: &Keyring, name: &str, now: u64) -> bool {
    let roots = Arc::new(judge.credentials(MEMBER_NAME).unwrap().roots().unwrap());
    let leaf = shown.credentials(name).unwrap().certificate().unwrap();
    WebPkiClientVerifier::builder_with_provider(roots, provider())
        .build()
        .unwrap()
        .verify_client_cert(&leaf, &[], time(now))
        .is_ok()
}

/// Whether nodes that hold either keyring can call members that hold the other.
fn talk(a: &Keyring, b: &Keyring, now: u64) -> bool {
    [(a, b), (b, a)].into_iter().all(|(judge, shown)| {
        takes_for_a_member(judge, shown, MEMBER_NAME, now)
            && [MEMBER_NAME, CLIENT_NAME].iter().all(|name| admits(judge, shown, name, now))
    })
}

fn new() -> Keyring {
    Keyring::new(&holders(), START).unwrap()
}

fn at(keyring: &Keyring, now: u64) -> Keyring {
    keyring.clone().at(&holders(), now).unwrap()
}

#[test]
fn for_ten_years_a_pod_that_sees_its_secret_six_days_late_talks_to_one_that_sees_it_at_once() {
    let mut history = vec![(START, new())];
    while let Some((_, last)) = history.last().filter(|(since, _)| *since < START + 3650 * DAY) {
        let now = last.next_change();
        assert!(at(last, now - 1) == *last, "nothing changes before it is due");
        let next = at(last, now);
        assert!(next != *last && next.next_change() > now);
        for (since, older) in history.iter().rev() {
            assert!(talk(older, &next, now), "on day {}", (now - START) / DAY);
            if *since < now - 6 * DAY {
                break;
            }
        }
        history.push((now, next));
    }
    let signers: BTreeSet<_> = history.iter().map(|(_, keyring)| &keyring.signer.pair.certificate).collect();
    assert_eq!(signers.len(), 4);
    let (now, last) = history.last().unwrap();
    assert_eq!(last.credentials(MEMBER_NAME).unwrap().roots().unwrap().len(), 1);
    assert!(!admits(
        last,
        &at(&history[0].1, START + AUTHORITY_LIFETIME - 1),
        MEMBER_NAME,
        START + AUTHORITY_LIFETIME - 1
    ));
    assert!(talk(last, last, *now));
}

#[test]
fn certificates_outlast_an_operator_that_is_down_for_eleven_months_and_do_expire() {
    let keyring = new();
    assert!(talk(&keyring, &keyring, START + LEAF_RENEWED_AFTER + 334 * DAY));
    assert!(!talk(&keyring, &keyring, START + 366 * DAY));
}

#[test]
fn an_operator_that_comes_back_late_still_has_a_new_authority_trusted_before_it_signs() {
    for left in [400 * DAY, DAY] {
        let old = new();
        let now = START + AUTHORITY_LIFETIME - left;
        let first = at(&old, now);
        assert!(first.signer == old.signer && talk(&first, &first, now));
        let then = first.next_change();
        assert!(then >= now + DAY / 2 && then < old.signer.expires);
        let second = at(&first, then);
        assert!(second.signer != old.signer && talk(&first, &second, then));
    }
}

#[test]
fn an_authority_that_has_expired_is_replaced_at_once() {
    let now = START + 3 * AUTHORITY_LIFETIME;
    for old in [new(), at(&new(), START + AUTHORITY_LIFETIME - AUTHORITY_RESERVE)] {
        let keyring = at(&old, now);
        assert!(talk(&keyring, &keyring, now));
    }
}

#[test]
fn a_node_whose_clock_is_behind_takes_a_new_certificate() {
    let keyring = new();
    assert!(talk(&keyring, &keyring, START - 3000));
}

#[test]
fn neither_another_clusters_certificate_nor_a_clients_passes_for_a_members() {
    let ours = new();
    let theirs = new();
    assert!(takes_for_a_member(&ours, &ours, MEMBER_NAME, START));
    assert!(!takes_for_a_member(&ours, &ours, CLIENT_NAME, START));
    assert!(!takes_for_a_member(&ours, &theirs, MEMBER_NAME, START));
    assert!(!admits(&ours, &theirs, CLIENT_NAME, START));
}
