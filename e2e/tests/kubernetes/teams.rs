//! A team with only the built-in roles, in a namespace with limits, and the mistakes that it is warned of.

use peerfill_e2e::eventually;
use serde_json::{Value, json};

use crate::app::{App, container, labelled_pod};
use crate::cache::{Cache, named, restricted};
use crate::operator::{self, Reinstall, try_install};
use crate::tools::{setting, try_run, wait_for, warnings_of};

fn as_user(cache: &Cache, user: &str, arguments: &str, input: &str) -> Result<String, String> {
    try_run(&format!("kubectl -n {} --as {user} {arguments}", cache.namespace), &[], input)
}

#[tokio::test(flavor = "multi_thread")]
async fn the_built_in_roles_cover_caches_and_give_nobody_more_than_edit_had() {
    let cache = Cache::prepare().await;
    let elsewhere = Cache::prepare().await;
    for role in ["view", "edit", "admin"] {
        cache.kubectl(&format!("create rolebinding {role} --clusterrole {role} --user {role}"));
    }
    let service = json!({"tokenSecret": {"name": "token"}});
    let spec = json!({"replicas": 0, "networkPolicy": true, "service": service, "cache": {"disk": {"size": "64Mi"}}});
    let mut manifest = named("catalog", spec);
    wait_for("edit may create a cache", || as_user(&cache, "edit", "apply -f -", &manifest.to_string()).ok()).await;
    assert!(as_user(&elsewhere, "edit", "apply -f -", &manifest.to_string()).unwrap_err().contains("orbidden"));
    assert!(as_user(&cache, "view", "get cacheclusters", "").unwrap().contains("catalog"));
    for (user, verb, subresource, is_allowed) in [
        ("view", "update", "", false),
        ("view", "delete", "", false),
        ("view", "patch", "scale", false),
        ("edit", "patch", "scale", true),
        ("edit", "patch", "status", false),
        ("admin", "update", "status", false),
        ("admin", "delete", "", true),
    ] {
        let answer = as_user(&cache, user, &format!("auth can-i {verb} cacheclusters --subresource={subresource}"), "");
        assert_eq!(answer.is_ok(), is_allowed, "{user} {verb} {subresource}");
    }

    // Whatever the operator makes for a cache, edit could have made, read and deleted by itself.
    cache.until("Ready", "False").await;
    let kinds = cache.kubectl("api-resources --namespaced --verbs list -o name").trim().replace('\n', ",");
    let objects = cache.get(&kinds);
    let is_child = |it: &&Value| it["metadata"]["ownerReferences"][0]["kind"] == "CacheCluster";
    let mut children: Vec<_> =
        objects["items"].as_array().unwrap().iter().filter(is_child).map(|it| &it["kind"]).collect();
    children.dedup();
    assert!(children.len() >= 6, "{children:?}");
    for kind in children.iter().map(|kind| kind.as_str().unwrap()).chain(["Pod", "PersistentVolumeClaim"]) {
        for verb in ["create", "get", "delete"] {
            as_user(&cache, "edit", &format!("auth can-i {verb} {}", kind.to_lowercase()), "").unwrap();
        }
    }
    // Nor does a pod template get round the namespace's Pod Security level.
    manifest["spec"] = json!({"replicas": 1, "podTemplate": {"spec": {"hostPID": true}}});
    as_user(&cache, "edit", "apply -f -", &manifest.to_string()).unwrap();
    cache.degraded("catalog", "PodStuck").await;
    assert!(cache.of_members("metadata.name").is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn alone_the_status_says_what_a_limit_range_and_a_quota_need_and_the_charts_defaults_provide_it() {
    let cache = Cache::prepare().await;
    cache.until_pods_can_be_made().await;
    let object =
        |kind: &str, spec| json!({"apiVersion": "v1", "kind": kind, "metadata": {"name": "team"}, "spec": spec});
    cache.apply(&object("ResourceQuota", json!({"hard": {"limits.cpu": "8"}}))).unwrap();
    cache.kubectl("wait --for jsonpath={.status.hard} --timeout 1m resourcequota/team");
    let mut manifest = cache.manifest(json!({}));
    manifest["spec"]["replicas"] = json!(1);
    cache.apply(&manifest).unwrap();
    let advice = cache.degraded("catalog", "PodStuck").await;
    assert!(advice.contains("spec.podTemplate") && advice.contains("members.resources.limits.cpu"), "{advice}");
    let advice = cache.until("ClientsDegraded", "True").await;
    assert!(advice.contains("ResourceQuota team") && advice.contains("spec.client.resources.limits.cpu"), "{advice}");

    let limits = json!([{"type": "Container", "min": {"cpu": "25m"}}]);
    cache.apply(&object("LimitRange", json!({"limits": limits}))).unwrap();
    let mut app = container("app", "sleep 3600");
    app["resources"] = json!({"limits": {"cpu": "100m"}});
    let pod = labelled_pod(json!({"containers": [app], "terminationGracePeriodSeconds": 1}));
    let names_the_minimum =
        |advice: String| advice.contains("clients.resources.requests.cpu") && advice.contains("25m");
    eventually("the advice is for the LimitRange", async || {
        names_the_minimum(cache.until("ClientsDegraded", "True").await)
    })
    .await;
    assert!(cache.apply(&pod).unwrap_err().contains("minimum cpu usage"));

    let _reinstall = Reinstall;
    let values =
        "--set members.resources.limits.cpu=1,clients.resources.requests.cpu=25m,clients.resources.limits.cpu=500m";
    try_install(&setting("E2E_IMAGE"), values).unwrap();
    operator::leader().await;
    cache.ready().await;
    cache.until("ClientsDegraded", "False").await;
    cache.apply(&pod).unwrap();
    cache.kubectl("wait --for condition=Ready --timeout 2m pod/shop");
    App::of(&cache.get("pod/shop")).run(&cache, "put note hello").unwrap();
    cache.until_clients(json!({"running": 1, "outdated": 0, "missing": 0})).await;
}

fn deployment(name: &str, own: Value, pods: Value) -> Value {
    let mut template = json!({"metadata": pods, "spec": {"containers": [container("app", "true")]}});
    template["metadata"]["labels"]["app"] = json!(name);
    let spec = json!({"replicas": 0, "selector": {"matchLabels": {"app": name}}, "template": template});
    let mut deployment = json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": own, "spec": spec});
    deployment["metadata"]["name"] = json!(name);
    deployment
}

#[tokio::test(flavor = "multi_thread")]
async fn a_misplaced_or_misspelt_label_gets_a_warning_and_a_viewers_check_finds_it() {
    let cache = Cache::prepare().await;
    cache.until_pods_can_be_made().await;
    cache.apply(&named("catalog", json!({"replicas": 0}))).unwrap();
    let create =
        |object: &Value| warnings_of(&format!("kubectl -n {} create -f -", cache.namespace), &object.to_string());
    let with = |map: &str, key: &str| json!({map: {key: "catalog"}});
    let right = with("labels", "peerfill.dev/inject");
    assert_eq!(create(&deployment("right", right.clone(), right.clone())), "");
    assert_eq!(create(&deployment("plain", json!({}), json!({}))), "");

    let once = json!({"restartPolicy": "Never", "containers": [container("app", "true")]});
    let job = json!({"spec": {"template": {"spec": once}}});
    let mut cron_job = json!({"apiVersion": "batch/v1", "kind": "CronJob", "metadata": right});
    cron_job["spec"] = json!({"schedule": "0 0 1 1 *", "suspend": true, "jobTemplate": job});
    cron_job["metadata"]["name"] = json!("nightly");
    let mut pod =
        json!({"apiVersion": "v1", "kind": "Pod", "metadata": with("labels", "peerfill/inject"), "spec": once});
    pod["metadata"]["name"] = json!("bare");
    let mistakes = [
        (deployment("outside", right.clone(), json!({})), "on itself and not on its pods"),
        (
            deployment("annotated", json!({}), with("annotations", "peerfill.dev/inject")),
            "as an annotation and not as a label",
        ),
        (
            deployment("misspelt", json!({}), with("labels", "peerfill.io/inject")),
            "the misspelt label peerfill.io/inject",
        ),
        (cron_job, "in spec.jobTemplate.spec.template.metadata.labels"),
        (pod, "the misspelt label peerfill/inject"),
    ];
    for (object, words) in &mistakes {
        let warning = create(object);
        assert!(warning.contains(words), "{object}: {warning:?}");
    }
    create(&deployment("renamed", json!({}), json!({"labels": {"peerfill.dev/inject": "gone"}})));

    cache.until("Ready", "False").await;
    cache.kubectl(&format!("create rolebinding view --clusterrole view --serviceaccount {}:default", cache.namespace));
    let command = ["peerfill-operator", "check"];
    let check =
        json!({"name": "check", "image": setting("E2E_IMAGE"), "command": command, "securityContext": restricted()});
    let spec = json!({"restartPolicy": "Never", "containers": [check]});
    cache.apply(&json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "check"}, "spec": spec})).unwrap();
    cache.kubectl("wait --for jsonpath={.status.phase}=Failed --timeout 2m pod/check");
    let report = cache.kubectl("logs check");
    for (object, words) in &mistakes {
        let subject =
            format!("the {} {} ", object["kind"].as_str().unwrap(), object["metadata"]["name"].as_str().unwrap());
        assert!(report.lines().any(|line| line.contains(&subject) && line.contains(words)), "{subject}\n{report}");
    }
    assert!(report.contains(r#"the Deployment renamed asks for the CacheCluster "gone""#), "{report}");
    assert!(report.contains("6 problems were found"), "{report}");
}
