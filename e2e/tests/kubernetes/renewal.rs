//! Certificates are renewed, and CAs replaced, with no restart and no failed request.

use std::net::SocketAddr;
use std::slice;

use peerfill_e2e::{Mix, Traffic};
use serde_json::{Value, json};

use crate::app::{App, container, labelled_pod};
use crate::cache::{Cache, member};
use crate::operator::try_install;
use crate::secrets::{Certificate, PeerPort, bring_forward, keyring, secret_file};
use crate::tools::{OPERATOR_NAMESPACE, run, setting, try_run, wait_for};

const YEAR: u64 = 365 * 24 * 3600;

/// The dates that replace a CA, how near each is brought, and how many CAs are trusted after it.
const STEPS: [(&str, u64, usize); 3] =
    [("/signer/expires", YEAR, 2), ("/successor/signsFrom", 3, 2), ("/predecessor/trustedUntil", 0, 1)];

#[tokio::test(flavor = "multi_thread")]
async fn a_rings_authority_and_certificates_are_replaced_under_traffic() {
    const KEYS: usize = 2_000;
    let cache = Cache::start_for_faults(json!({})).await;
    let [app] = App::deploy_with(&cache, json!({"shareProcessNamespace": true})).await;
    let namespace = &cache.namespace;
    let pods = cache.of_members("metadata.uid");
    let epoch = cache.epoch();
    let first = Certificate::from_secret(namespace, "catalog-peerfill-client");
    let client = app.localhost.clone();
    let dataset = cache.warm(&client, KEYS).await;
    let traffic = Traffic::start(&dataset, slice::from_ref(&client), Mix::default());

    for (date, seconds, trusted) in STEPS {
        let files_of = |role: &str| {
            ["ca.crt", "tls.crt"].map(|file| secret_file(namespace, &format!("catalog-peerfill-{role}"), file)).concat()
        };
        let files = || files_of("client");
        let before = files();
        bring_forward(namespace, "catalog-peerfill-ca", date, seconds);
        wait_for("the Secrets have changed", || (files() != before).then_some(())).await;
        let after = files();
        assert_eq!(after.matches("BEGIN CERTIFICATE").count(), trusted + 1);
        // A week passes between the real steps. A change to a pod has its kubelet refresh its volumes now.
        cache.kubectl(&format!("annotate pods --all --overwrite step={date}"));
        for (pod, role) in (0..3).map(|ordinal| (member(ordinal), "member")).chain([(app.pod.clone(), "client")]) {
            let wanted = files_of(role);
            let shell = if role == "member" { "shell" } else { "app" };
            let exec = format!("kubectl -n {namespace} exec {pod} -c {shell} -- sh -c");
            let mounted =
                || try_run(&exec, &["cd /proc/$(pidof peerfill)/root/etc/peerfill-tls; cat ca.crt tls.crt"], "");
            wait_for("the kubelet has refreshed the Secret", || (mounted().unwrap() == wanted).then_some(())).await;
        }
        traffic.wait_for_reads(2000).await;
    }
    let last = Certificate::from_secret(namespace, "catalog-peerfill-client");
    for entry in cache.members() {
        let address = SocketAddr::new(entry.address().ip(), 6381);
        let call =
            |showing| PeerPort { address, trusting: Some(&last), showing: Some(showing) }.call("GET", "/_status", "");
        wait_for("the first CA is no longer trusted", || call(&first).err()).await;
        assert_eq!(call(&last).unwrap().0, 200);
    }
    assert_eq!((cache.of_members("metadata.uid"), cache.epoch()), (pods, epoch));

    // A new member has only the new CA, and so shows that the clients, the members and the operator all moved to it.
    cache.kubectl("scale cachecluster/catalog --replicas 4");
    cache.ready_after(epoch).await;
    traffic.wait_for_reads(1000).await;
    let during = traffic.stop().await;
    println!("{} reads and {} writes through the renewal", during.reads, during.writes);
    assert!(during.is_clean(), "{:#?}", during.examples);
    assert!(dataset.read_all(slice::from_ref(&client)).await.is_clean());
    assert_eq!(cache.origin.total_loads(), KEYS as u64);
    app.assert_never_restarted(&cache);
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_the_webhook_replaces_its_own_authority_with_no_restart_and_keeps_it_through_an_upgrade() {
    const WEBHOOK: &str = "peerfill-webhook";
    let cache = Cache::prepare().await;
    let mut manifest = cache.manifest(json!({}));
    manifest["spec"]["replicas"] = json!(0);
    cache.apply(&manifest).unwrap();
    cache.kubectl("wait --for create --timeout 1m serviceaccount/default");
    let pod = labelled_pod(json!({"containers": [container("app", "true")]})).to_string();
    let create = format!(
        "kubectl -n {} create --dry-run=server -o jsonpath={{.spec.initContainers[0].name}} -f -",
        cache.namespace
    );
    let injects = || assert_eq!(try_run(&create, &[], &pod).unwrap(), "peerfill");
    let bundle = || {
        let template = "go-template={{or (index .webhooks 0).clientConfig.caBundle \"\" | base64decode}}";
        try_run(&format!("kubectl get mutatingwebhookconfiguration/{WEBHOOK} -o"), &[template], "").unwrap()
    };
    let operator = || {
        run(&format!(
            "kubectl -n {OPERATOR_NAMESPACE} get pods -o jsonpath={{.items[*].status.containerStatuses[*].containerID}}"
        ))
    };
    let process = operator();
    let first = bundle();

    for (date, seconds, trusted) in STEPS {
        bring_forward(OPERATOR_NAMESPACE, WEBHOOK, date, seconds);
        wait_for("the webhook has taken the step", || {
            injects();
            let keyring = keyring(OPERATOR_NAMESPACE, WEBHOOK);
            let taken = if seconds == YEAR {
                !keyring["successor"].is_null()
            } else {
                keyring.pointer(date).is_none_or(Value::is_null)
            };
            (taken && bundle().matches("BEGIN CERTIFICATE").count() == trusted).then_some(())
        })
        .await;
        injects();
    }
    let last = bundle();
    assert_ne!(last, first);

    try_install(&setting("E2E_IMAGE"), "").unwrap();
    assert_eq!(bundle(), last);
    injects();
    let removal = json!([{"op": "remove", "path": "/webhooks/0/clientConfig/caBundle"}]).to_string();
    try_run(&format!("kubectl patch mutatingwebhookconfiguration/{WEBHOOK} --type json -p"), &[&removal], "").unwrap();
    wait_for("the CA is back", || (bundle() == last).then_some(())).await;
    injects();
    assert_eq!(operator(), process);
}
