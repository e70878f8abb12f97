//! A spec is refused at `kubectl apply`, with its cause, or else it runs.

use serde_json::{Value, json};

use crate::cache::{Cache, named};
use crate::operator::{start_operator, stop_operator};
use crate::tools::{run, try_run, wait_for};

fn admit(cache: &Cache, spec: &Value) -> Result<Value, String> {
    let create = format!("kubectl -n {} create --dry-run=server -o json -f -", cache.namespace);
    let stored = try_run(&create, &[], &named("trial", spec.clone()).to_string())?;
    Ok(serde_json::from_str::<Value>(&stored).unwrap()["spec"].take())
}

#[track_caller]
fn assert_refused(cache: &Cache, cases: impl IntoIterator<Item = (Value, &'static str)>) {
    let outcomes = cases.into_iter().map(|(spec, cause)| (admit(cache, &spec), spec, cause));
    let wrong: Vec<_> = (outcomes.filter(|(outcome, _, cause)| !outcome.as_ref().is_err_and(|it| it.contains(cause))))
        .map(|(outcome, spec, cause)| format!("{spec} should be refused with {cause:?}: {outcome:?}"))
        .collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

fn settings(cache: Value) -> Value {
    json!({"cache": cache})
}

fn group(group: Value) -> Value {
    settings(json!({"groups": [group]}))
}

fn header(header: Value) -> Value {
    group(json!({"origin": "http://a", "originHeaders": [header]}))
}

fn bucket(mut fields: Value) -> Value {
    fields["url"] = json!("s3://bucket");
    settings(json!({"objectStore": fields}))
}

fn member(mut container: Value) -> Value {
    container["name"] = json!("peerfill");
    json!({"podTemplate": {"spec": {"containers": [container]}}})
}

fn refused_by_the_definition() -> Vec<(Value, &'static str)> {
    let proxy = |name: &str| json!({"name": name, "origin": "http://a", "proxyPort": 7000});
    let memcached = |name: &str| json!({"name": name, "memcachedPort": 7000});
    vec![
        (json!({"replicas": -1}), "spec.replicas"),
        (settings(json!({"memory": "64MB"})), "such as 256Mi"),
        (settings(json!({"memory": "31Mi"})), "at least 32Mi"),
        (settings(json!({"memory": 1024})), "at least 32Mi"),
        (settings(json!({"memroy": "64Mi"})), "unknown field"),
        (settings(json!({"eviction": "fifo"})), "s3fifo"),
        (settings(json!({"copies": 8})), "spec.cache.copies"),
        (settings(json!({"maxValueSize": "0"})), "between 1 byte and memory"),
        (settings(json!({"maxValueSize": "1Gi"})), "between 1 byte and memory"),
        (settings(json!({"maxValueSize": "65Mi", "memory": "64Mi"})), "between 1 byte and memory"),
        (settings(json!({"maxValueSize": "33Gi", "disk": {}})), "32Gi with a disk"),
        (settings(json!({"disk": {"size": "8191Ki"}})), "at least 8Mi"),
        (settings(json!({"disk": {"size": 100}})), "at least 8Mi"),
        (settings(json!({"disk": {"size": "10GB"}})), "such_as_256Ki"),
        (settings(json!({"disk": {"sync": "never"}})), "periodic"),
        (settings(json!({"disk": {"syncInterval": 0}})), "from 10ms to 1m"),
        (settings(json!({"objectStore": {}})), "url"),
        (settings(json!({"objectStore": {"url": "https://bucket"}})), "s3://bucket/prefix"),
        (settings(json!({"objectStore": {"url": "s3:///prefix"}})), "s3://bucket/prefix"),
        (settings(json!({"objectStore": {"url": "file://folder"}})), "file:///directory"),
        (settings(json!({"objectStore": {"url": "s3://id:key@bucket"}})), "no credentials"),
        (bucket(json!({"packUpTo": "1025Ki"})), "at most 1Mi"),
        (bucket(json!({"blockCache": "much"})), "such_as_256Ki"),
        (bucket(json!({"indexCache": -1})), "indexCache"),
        (bucket(json!({"timeout": "61s"})), "from 10ms to 1m"),
        (bucket(json!({"collectInterval": "500ms"})), "from 1s to 24h"),
        (group(json!({"tiers": [{"name": "disk"}]})), "add `disk`"),
        (group(json!({"tiers": [{"name": "objectStore"}]})), "add `objectStore`"),
        (group(json!({"tiers": [{"name": "memory"}, {"name": "memory"}]})), "each tier may appear only once"),
        (group(json!({"tiers": [{"name": "memory", "ttl": "soon"}]})), "30s_1h30m"),
        (settings(json!({"eviction": "none", "disk": {}, "groups": [{"tiers": [{"name": "memory"}]}]})), "add disk"),
        (json!({"storage": {"storageClassName": "Not_A_Name"}}), "the_name_of_a_StorageClass"),
        (json!({"storage": {"whenScaled": "Keep"}}), "Retain"),
        (settings(json!({"peerTimeout": "50ms"})), "from 100ms to 1m"),
        (settings(json!({"peerTimeout": 61})), "from 100ms to 1m"),
        (settings(json!({"shutdownGrace": "1h1s"})), "at most 1h"),
        (settings(json!({"groups": [{}, {"name": "default"}]})), "a unique name"),
        (settings(json!({"groups": [proxy("a"), proxy("b")]})), "a port is used twice"),
        (group(json!({"name": "a/b"})), "letters, digits"),
        (group(json!({"ttl": "5M"})), "30s_1h30m"),
        (group(json!({"ttl": -1})), "ttl"),
        (group(json!({"timeout": "0s"})), "every load would time out"),
        (group(json!({"ttlJitter": 51})), "ttlJitter"),
        (group(json!({"origin": "catalog:8080"})), "start with http://"),
        (group(json!({"origin": "http://{key}.example"})), "must have a host"),
        (group(json!({"origin": "http://user:password@a/"})), "no placeholder, user or password"),
        (group(json!({"origin": "http://a/{id}"})), "other than {key}"),
        (group(json!({"origin": "http://a", "originCa": {"name": "ca"}})), "https origin"),
        (group(json!({"proxyPort": 7000})), "needs an origin"),
        (group(json!({"origin": "http://a", "proxyPort": 6381})), "choose another port"),
        (json!({"cache": {"groups": [proxy("a")]}, "client": {"port": 7000}}), "also client.port"),
        (settings(json!({"groups": [memcached("a"), memcached("b")]})), "a port is used twice"),
        (settings(json!({"groups": [memcached("a"), proxy("b")]})), "a port is used twice"),
        (group(json!({"memcachedPort": 6380})), "choose another port"),
        (json!({"cache": {"groups": [memcached("a")]}, "client": {"port": 7000}}), "memcachedPort is also client.port"),
        (header(json!({"name": "AUTHORIZATION", "value": "Bearer x"})), "put it in a Secret"),
        (header(json!({"name": "Cookie", "value": "a=b"})), "put it in a Secret"),
        (header(json!({"name": "X-Key"})), "either a value or a secret"),
        (header(json!({"name": "Range", "value": "bytes=0-1"})), "peerfill sets"),
        (header(json!({"name": "X Key", "value": "a"})), "X_Api_Key"),
        (header(json!({"name": "X-Key", "value": "a\r\nb: c"})), "one_line"),
        (header(json!({"name": "X-Key", "secret": {"name": "a", "key": "../b"}})), "a_key_of_a_Secret"),
        (json!({"objectStoreSecret": {"name": "Not_A_Name"}}), "the_name_of_a_Secret"),
        (json!({"client": {"port": 6382}}), "are the same"),
        (json!({"client": {"resources": {"limits": {"cpu": "lots"}}}}), "such as 100m"),
        (json!({"podTemplate": {"metadata": {"labels": {"peerfill.dev/inject": "a"}}}}), "remove the label"),
    ]
}

fn refused_by_the_webhook() -> Vec<(Value, &'static str)> {
    let labels = |labels: Value| json!({"podTemplate": {"metadata": {"labels": labels}}});
    vec![
        (group(json!({"ttl": "200years"})), "maximum duration is 100 years"),
        (group(json!({"origin": "http://a/../{key}"})), "spec.cache.groups[0].origin"),
        (settings(json!({"shutdownGrace": "1day"})), "at most 1h"),
        (bucket(json!({"collectInterval": "2days"})), "objectStore.collectInterval"),
        (json!({"client": {"resources": {"limits": {"memory": "40Mi"}}}}), "must be greater than the client's memory"),
        (labels(json!({"peerfill.dev/member-of": "other"})), "uses to find members"),
        (labels(json!({"team": "not a value"})), "does not produce a valid pod"),
        (json!({"podTemplate": {"spec": {"nodeSelecter": {"a": "b"}}}}), "nodeSelecter"),
        (json!({"podTemplate": {"spec": {"restartPolicy": "Never"}}}), "restartPolicy"),
        (member(json!({"resources": {"requests": {"memory": "1Gi"}}})), "memory limit"),
        (member(json!({"resources": {"requests": {"cpu": "lots"}}})), "does not produce a valid pod"),
        (member(json!({"volumeMounts": [{"name": "absent", "mountPath": "/a"}]})), "absent"),
    ]
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_a_bad_spec_is_refused_with_its_cause_and_most_even_with_the_operator_down() {
    let cache = Cache::prepare().await;
    let secret = json!({"name": "Authorization", "secret": {"name": "a.b", "key": ".key_1"}});
    let groups = json!([{}, {"name": "a", "tiers": []}, {"name": "b", "tiers": [{"name": "disk", "ttl": "1h"}]}]);
    for sound in [
        settings(json!({"memory": 33554432, "maxValueSize": "1e6", "peerTimeout": "1m", "shutdownGrace": 0})),
        settings(json!({"memory": "1.5Gi", "maxValueSize": "1G", "peerTimeout": "100ms", "shutdownGrace": "30 min"})),
        group(json!({"origin": "HTTPS://[::1]:8443?k={+key}", "originCa": {"name": "ca"}, "originHeaders": [secret]})),
        group(json!({"name": "A_1.b", "ttl": 0, "negativeTtl": "1h 30m", "staleIfError": "7days", "timeout": "1.5s"})),
        settings(json!({"maxValueSize": "32Gi", "disk": {"size": 8388608, "sync": "os", "syncInterval": "10ms"}})),
        settings(json!({"maxValueSize": "1Gi", "objectStore": {"url": "file:///"}})),
        settings(json!({"eviction": "none", "disk": {"size": "1.5Ti"}, "groups": groups})),
        bucket(
            json!({"packUpTo": "1Mi", "blockCache": 0, "indexCache": "1e6", "timeout": 60, "collectInterval": "24h"}),
        ),
        json!({"cache": {"disk": {}}, "storage": {"storageClassName": "a.b-1"}, "podTemplate": {}}),
        member(json!({"resources": {"requests": {"cpu": 0.5}}, "livenessProbe": null})),
    ] {
        admit(&cache, &sound).unwrap();
    }
    let filled = admit(&cache, &group(json!({}))).unwrap();
    let defaults = ["/replicas", "/mutualTls", "/client/memory", "/cache/groups/0/name"].map(|it| filled.pointer(it));
    assert_eq!(json!(defaults), json!([3, true, "64Mi", "default"]));
    assert!(run("kubectl explain cachecluster.spec.cache.groups.originHeaders.secret").contains("name of a Secret in"));

    assert_refused(&cache, refused_by_the_webhook());
    stop_operator().await;
    assert_refused(&cache, refused_by_the_definition());

    // The rules about duplicates are skipped while the groups are unchanged, so an edit must still meet them.
    let numbered = |it| json!({"name": format!("g{it}"), "origin": "http://a", "proxyPort": 7000 + it, "memcachedPort": 8000 + it});
    let mut most =
        named("most", json!({"replicas": 0, "cache": {"groups": (0..256).map(numbered).collect::<Vec<_>>()}}));
    cache.apply(&most).unwrap();
    most["spec"]["cache"]["groups"][255]["memcachedPort"] = json!(7000);
    assert!(cache.apply(&most).unwrap_err().contains("a port is used twice"));
    most["spec"]["cache"]["groups"][255] = json!({"name": "g0"});
    assert!(cache.apply(&most).unwrap_err().contains("a unique name"));
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_bad_specs_that_got_in_are_reported_and_harm_neither_their_ring_nor_another() {
    let cache = Cache::start(json!({})).await;
    let pods = cache.of_members("metadata.uid");
    let files = cache.get("configmap/catalog-peerfill")["data"].take();
    let edit = |spec: Value| cache.patch("cachecluster/catalog", json!({"spec": spec}));

    stop_operator().await;
    edit(json!({"cache": {"shutdownGrace": "200years"}}));
    cache.apply(&named("misspelt", json!({"podTemplate": {"spec": {"nodeSelecter": {"a": "b"}}}}))).unwrap();
    let nested = format!("{}1{}", r#"{"a":"#.repeat(200), "}".repeat(200));
    let deep = named("deep", json!({"podTemplate": "NESTED"})).to_string().replace("\"NESTED\"", &nested);
    try_run(&format!("kubectl -n {} create -f -", cache.namespace), &[], &deep).unwrap();
    // A new operator has to list the clusters, with these among them.
    start_operator().await;
    cache.apply(&named("other", json!({"replicas": 1}))).unwrap();
    cache.kubectl("wait --for condition=Ready --timeout 2m cachecluster/other");

    let message = cache.degraded("catalog", "InvalidSpec").await;
    assert!(message.contains("spec.cache.shutdownGrace") && message.contains("100 years"), "{message}");
    assert!(cache.degraded("misspelt", "Refused").await.contains("nodeSelecter"));
    let row = || cache.kubectl("get cachecluster/deep --no-headers");
    wait_for("the table gives the reason", || row().contains("InvalidSpec").then_some(())).await;
    cache.kubectl("label cacheclusters catalog misspelt deep team=shop");
    cache.kubectl("scale cachecluster/misspelt --replicas 0");
    cache.ready().await;

    edit(json!({"cache": {"shutdownGrace": null}}));
    cache.until("Degraded", "False").await;
    assert_eq!(cache.of_members("metadata.uid"), pods);
    assert_eq!(cache.get("configmap/catalog-peerfill")["data"], files);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_part_of_a_spec_can_be_set_and_unset_on_a_running_ring() {
    let cache = Cache::prepare().await;
    cache.kubectl("create secret generic keys --from-literal token=the-first-token-0123456789");
    let plain = named("catalog", json!({"replicas": 1, "cache": {"shutdownGrace": "1s"}}));
    cache.apply(&plain).unwrap();
    cache.ready().await;
    let template = || cache.get("statefulset/catalog-peerfill")["spec"]["template"].take();
    let at_first = template();

    let labels = json!({"team": "shop", "app.kubernetes.io/name": "renamed"});
    let secret = json!({"name": "Authorization", "secret": {"name": "keys"}});
    let group =
        json!({"origin": cache.origin.url(), "originHeaders": [secret], "proxyPort": 7000, "mode": "replicated"});
    let mut full = named(
        "catalog",
        json!({
            "replicas": 2, "networkPolicy": true, "client": {"port": 7100},
            "service": {"tokenSecret": {"name": "keys"}}, "objectStoreSecret": {"name": "keys"},
            "cache": {"memory": "64Mi", "copies": 2, "eviction": "lru", "shutdownGrace": "2s", "groups": [group]},
            "podTemplate": {"metadata": {"labels": labels}, "spec": {"enableServiceLinks": true}},
        }),
    );
    full["metadata"]["labels"] = labels;
    cache.apply(&full).unwrap();
    cache.ready().await;
    assert_eq!(cache.of_members("metadata.labels.team"), ["shop"; 2]);
    assert_eq!(cache.of_members("spec.containers[0].resources.limits.memory"), ["96Mi"; 2]);
    assert_eq!(cache.of_members("spec.containers[0].envFrom[0].secretRef.name"), ["keys"; 2]);

    cache.apply(&plain).unwrap();
    cache.ready().await;
    cache.until("Degraded", "False").await;
    assert_eq!((template(), cache.of_members("metadata.labels.team").len()), (at_first, 0));
}
