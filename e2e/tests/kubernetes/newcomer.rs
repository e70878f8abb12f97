//! The README's and the tutorial's commands for Kubernetes, from a packaged chart, in a folder that is not the checkout.

use peerfill_e2e::{Endpoint, shell_blocks};
use serde_json::{Value, json};

use crate::app::App;
use crate::cache::{Cache, member};
use crate::operator::Reinstall;
use crate::tools::{OPERATOR_NAMESPACE, run, setting, try_run};

#[tokio::test(flavor = "multi_thread")]
async fn alone_the_readme_gives_a_cache_whose_verbs_work_by_kubectl_exec() {
    let cache = Cache::prepare().await;
    let folder = tempfile::tempdir().unwrap();
    let image = setting("E2E_IMAGE");
    let (repository, tag) = image.rsplit_once(':').unwrap();
    let _reinstall = Reinstall;
    run(&format!("helm package charts/peerfill --destination {}", folder.path().display()));
    let shell = |block: &str| {
        // The tests have one release, and a namespace each.
        let prelude = format!(
            r#"cd "$0"; helm() {{ shift; command helm upgrade --install "$@" -n {OPERATOR_NAMESPACE}; }}
            kubectl() {{ command kubectl -n {} "$@"; }}"#,
            cache.namespace
        );
        let block =
            block.replace("charts/peerfill", "./peerfill-*.tgz").replace("REPOSITORY", repository).replace("TAG", tag);
        let script = format!("{prelude}\n{}", block.replace("http://catalog:8080/products", &cache.origin.url()));
        try_run("bash -euc", &[&script, folder.path().to_str().unwrap()], "").unwrap()
    };
    let readme = std::fs::read_to_string("README.md").unwrap();
    let [install, calls] = &shell_blocks(&readme, "On Kubernetes")[..] else { panic!("there are not two blocks") };
    shell(install);
    let [app] = App::deploy(&cache).await;
    let printed = shell(&calls.replace("deploy/my-app", "deploy/shop"));
    assert!(printed.contains("value of 42") && printed.contains("members up: 3 of 3"), "{printed}");
    assert_eq!(cache.origin.loads("42"), 1);

    let exec = |pod: &str, verb: &str, input: &str| {
        try_run(&format!("kubectl -n {} exec -i {pod} -c peerfill -- peerfill {verb}", cache.namespace), &[], input)
    };
    let first = member(0);
    let second = member(1);
    exec(&first, "put note --file -", "hello").unwrap();
    assert_eq!(exec(&app.pod, "get note", "").unwrap(), "hello");
    assert!(exec(&second, "owner note", "").unwrap().starts_with("catalog-peerfill-"));
    assert!(exec(&second, "warm -", "note\n1\n2\n").unwrap().starts_with("2 loaded, 1 already there"));
    assert!(exec(&first, "check /etc/peerfill/settings.json", "").unwrap().contains("are valid"));
    // With no shell and no signal, only its own time limit ends it, which is shorter than a heartbeat.
    assert!(exec(&first, "watch --timeout 2s", "").unwrap_err().contains("watching *"));
    let status: Value = serde_json::from_str(&exec(&app.pod, "status --json", "").unwrap()).unwrap();
    let roles: Vec<_> = status["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|it| it["report"].is_object())
        .map(|it| &it["role"])
        .collect();
    assert_eq!(json!(roles), json!(["member", "member", "member", "client"]));
    let admin = Endpoint::new((cache.members()[0].address().ip(), 6382).into());
    assert!(admin.get("/").await.text().contains(&format!("<h1>{}/catalog", cache.namespace)));

    let tutorial = std::fs::read_to_string("docs/start/tutorial.md").unwrap();
    let [changes] = &shell_blocks(&tutorial, "The same on Kubernetes")[..] else { panic!("there is not one block") };
    let client = cache.client().await;
    let scale_and_replace = async || {
        shell(changes);
        cache.ready().await;
    };
    cache.serves_through(&client, scale_and_replace).await;
    assert_eq!(cache.members().len(), 4);
}
