//! The recipes in `examples/recipes`, each with its own settings and its real client. Only their ports are changed.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use futures_util::future::join_all;
use peerfill_e2e::{Answer, Call, Endpoint, Gate, Origin, Ring, eventually};
use tempfile::TempDir;

use crate::programs::{Ongoing, PYTHON_TOOLS, in_project, run, url};
use crate::support::*;

const NODE_TOOLS: &str = "install nodejs, and run `make node-tools`";
const PHP: &str = "install php-cli and php-memcached";

/// Each file of a recipe, with its path from the recipe's folder.
fn files_of(recipe: &str) -> Vec<(PathBuf, String)> {
    let root = in_project("examples/recipes").join(recipe);
    let (mut folders, mut files) = (vec![root.clone()], Vec::new());
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            // Whoever runs a recipe in place leaves these behind.
            if ["node_modules", "__pycache__", "shop.sqlite3"].iter().any(|name| path.ends_with(name)) {
                continue;
            }
            if path.is_dir() {
                folders.push(path);
            } else {
                files.push((path.strip_prefix(&root).unwrap().to_owned(), fs::read_to_string(&path).unwrap()));
            }
        }
    }
    files
}

/// Gives the text this member's ports in place of the usual memcached and proxy ports.
fn with_ports_of(ring: &mut Ring, member: &str, text: &str) -> String {
    let ports = ring.addresses(member);
    // The space and the colon keep one replacement from matching inside another's port.
    [(" ", 11211, ports.memcached), (":", 11211, ports.memcached), (" ", 8081, ports.proxy)]
        .iter()
        .fold(text.to_owned(), |text, (before, usual, own)| {
            text.replace(&format!("{before}{usual}"), &format!("{before}{}", own.port()))
        })
}

/// A ring of three. The members share a host, so each has the recipe's settings with ports of its own.
async fn ring_for(recipe: &str) -> (TestRing, Origin) {
    let (mut ring, origin) = ring_of(&[], NO_ORIGIN).await;
    let settings = fs::read_to_string(in_project(&format!("examples/recipes/{recipe}/peerfill.yaml"))).unwrap();
    let settings = settings.replace(":8080", &format!(":{}", origin.address().port()));
    ring.publish(THREE);
    for name in THREE {
        let settings = with_ports_of(&mut ring, name, &settings);
        let launch = ring.launch(name).flag("--config", ring.write(&format!("{name}.yaml"), &settings));
        ring.start_as(launch).await;
    }
    ring.settle().await;
    (ring, origin)
}

/// A copy of the recipe for an app that runs beside `member`.
fn copy_for(ring: &mut Ring, member: &str, recipe: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (path, text) in files_of(recipe) {
        let path = folder.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, with_ports_of(ring, member, &text)).unwrap();
    }
    folder
}

fn free_address(ring: &mut Ring, member: &str) -> SocketAddr {
    ring.addresses(&format!("app-of-{member}")).app
}

/// One instance of a recipe's app.
struct App {
    http: Endpoint,
    process: Ongoing,
    folder: TempDir,
}

impl App {
    async fn start(command: &mut Command, address: SocketAddr, folder: TempDir) -> Self {
        let mut app = Self { http: Endpoint::new(address), process: Ongoing::start(command), folder };
        eventually("the app listens", async || {
            assert_eq!(app.process.child.try_wait().unwrap(), None, "the app has ended");
            app.http.open("").await.is_ok()
        })
        .await;
        app
    }
}

/// The first number whose key belongs to `member`.
async fn number_owned_by(ring: &Ring, member: &str, key: impl Fn(usize) -> String) -> usize {
    for number in 0..1000 {
        if ring["a"].owner_of(&key(number)).await == member {
            return number;
        }
    }
    panic!("{member} owns none of the keys")
}

/// The database is a file in the working directory, so instances that run in the same one share it.
fn django(code: &TempDir, database: &Path, arguments: &[&str]) -> Command {
    let mut python = Command::new(in_project("target/python/bin/python"));
    python.args(["-m", "django"]).args(arguments).args(["--settings", "settings"]);
    python.env("PYTHONPATH", code.path()).current_dir(database);
    python
}

async fn django_beside(ring: &mut Ring, member: &str, database: &Path) -> App {
    let (code, address) = (copy_for(ring, member, "django"), free_address(ring, member));
    run(&mut django(&code, database, &["migrate", "--run-syncdb"]), PYTHON_TOOLS).await;
    // One thread keeps one memcached client from request to request, as a worker does in production.
    let mut server = django(&code, database, &["runserver", "--noreload", "--nothreading", &address.to_string()]);
    App::start(&mut server, address, code).await
}

async fn post_review(app: &App, product: usize, stars: u8) {
    let review = app.http.post(&format!("/products/{product}/reviews"), format!("stars={stars}"));
    review.header("Content-Type", "application/x-www-form-urlencoded").await.has_status(204);
}

async fn rating(app: &App, product: usize) -> Option<f64> {
    app.http.get(&format!("/products/{product}/rating")).await.has_status(200).json()["rating"].as_f64()
}

#[tokio::test]
async fn django_shares_a_value_and_invalidates_it_after_the_commit() {
    let (mut ring, _) = ring_for("django").await;
    let database = tempfile::tempdir().unwrap();
    let first = django_beside(&mut ring, "a", database.path()).await;
    let second = django_beside(&mut ring, "b", database.path()).await;
    let shell = async |script: &str| {
        run(&mut django(&first.folder, database.path(), &["shell", "--command", script]), PYTHON_TOOLS).await
    };
    post_review(&first, 42, 5).await;
    assert_eq!(rating(&first, 42).await, Some(5.0));
    ring["c"].get("/cache/:1:rating:42").await.has_status(200).has_ttl_near(300);

    shell("from shop.models import Review; Review.objects.update(stars=1)").await;
    assert_eq!(rating(&second, 42).await, Some(5.0), "the other instance does not use the cached value");
    post_review(&second, 42, 3).await;
    assert_eq!(rating(&first, 42).await, Some(2.0));

    // A read between the write and its commit caches the old rating, unless the delete comes after the commit.
    let script = format!(
        "import http.client, django.db, shop.models\n\
         with django.db.transaction.atomic():\n \
             shop.models.add_review(42, 5)\n \
             reader = http.client.HTTPConnection('{}')\n \
             reader.request('GET', '/products/42/rating')\n \
             print(reader.getresponse().read().decode())",
        second.http.address()
    );
    let printed = shell(&script).await;
    assert!(printed.contains(r#"{"rating": 2.0}"#), "{printed}");
    assert_eq!(rating(&second, 42).await, Some(3.0));
}

#[tokio::test]
async fn django_saves_without_its_node_and_uses_it_again_as_soon_as_it_is_back() {
    let (mut ring, _) = ring_for("django").await;
    let database = tempfile::tempdir().unwrap();
    let app = django_beside(&mut ring, "a", database.path()).await;
    ring.retire(&["a"]).await;
    post_review(&app, 42, 4).await;
    app.http.get("/products/42/rating").await.has_status(500);
    // With its defaults, pymemcache would stop trying to connect after the first errors.
    let script = "import contextlib, django.core.cache\n\
                  for _ in range(6):\n \
                      with contextlib.suppress(ConnectionRefusedError):\n  \
                          django.core.cache.cache.delete('rating:42')\n  \
                          raise SystemExit('a delete was dropped silently')";
    run(&mut django(&app.folder, database.path(), &["shell", "--command", script]), PYTHON_TOOLS).await;
    let launch = ring.launch("a").flag("--config", app.folder.path().join("peerfill.yaml"));
    ring.start_as(launch).await;
    ring.change_to(THREE).await;
    assert_eq!(rating(&app, 42).await, Some(4.0));
    ring["b"].get("/cache/:1:rating:42").await.has_status(200);
}

/// With a `database`, the app's reads and writes go to that origin, where the test can count and hold them.
async fn express_beside(ring: &mut Ring, member: &str, database: Option<&Origin>) -> App {
    let (code, address) = (copy_for(ring, member, "express"), free_address(ring, member));
    std::os::unix::fs::symlink(in_project("target/node/node_modules"), code.path().join("node_modules")).unwrap();
    run(Command::new("node").args(["--eval", "require('express')"]).current_dir(&code), NODE_TOOLS).await;
    if let Some(origin) = database.map(Origin::url) {
        let module = format!(
            "export const readProduct = async (id) => (await fetch(`{origin}/${{id}}`)).json();
             export const writeProduct = (id) => fetch(`{origin}/writes/${{id}}`);"
        );
        fs::write(code.path().join("database.mjs"), module).unwrap();
    }
    let mut node = Command::new("node");
    node.arg("app.mjs").current_dir(&code).env("no_proxy", "*");
    App::start(node.env("PEERFILL_URL", url(&ring[member])).env("PORT", address.port().to_string()), address, code)
        .await
}

const OLD: &str = r#"{"name":"Teapot"}"#;
const NEW: &str = r#"{"name":"Kettle"}"#;

fn put_product(app: &App, target: &str) -> Call {
    app.http.put(target, NEW).header("Content-Type", "application/json")
}

#[tokio::test]
async fn express_computes_a_value_once_for_all_instances() {
    let (mut ring, database) = ring_for("express").await;
    let first = express_beside(&mut ring, "a", Some(&database)).await;
    let second = express_beside(&mut ring, "b", Some(&database)).await;
    let id = number_owned_by(&ring, "c", |id| format!("product:{id}")).await.to_string();
    let gate = Gate::default();
    database.answer(&id, Answer::value(OLD).behind(&gate));
    let apps = [&first, &second].into_iter().cycle().take(12);
    let callers: Vec<_> = apps.map(|app| in_background(app.http.get(&format!("/products/{id}")))).collect();
    for member in ["a", "b"] {
        let have_asked = async || ring[member].metric("forwarded_requests_total").await >= 6;
        eventually("the requests have reached the cache", have_asked).await;
    }
    gate.open();
    for reply in join_all(callers).await {
        reply.unwrap().has_value(OLD);
    }
    assert_eq!(database.loads(&id), 1);
    ring["c"].get(&format!("/cache/product:{id}")).await.has_hit(OLD).has_ttl_near(300);
}

#[tokio::test]
async fn express_stores_no_value_from_before_an_update_and_gives_up_the_lease_of_a_failure() {
    let (mut ring, database) = ring_for("express").await;
    let first = express_beside(&mut ring, "a", Some(&database)).await;
    let second = express_beside(&mut ring, "b", Some(&database)).await;
    let gate = Gate::default();
    database.answer("42", Answer::value(OLD).behind(&gate));
    let slow = in_background(first.http.get("/products/42"));
    eventually("the read has reached the database", async || database.loads("42") == 1).await;
    database.answer("42", Answer::value(NEW));
    put_product(&second, "/products/42").await.has_status(204);
    gate.open();
    slow.await.unwrap().has_value(OLD);
    for app in [&first, &second] {
        app.http.get("/products/42").await.has_value(NEW);
    }
    assert_eq!(database.loads("42"), 2);

    // The lease would also expire by itself, so only the delete shows that it was given up.
    let mut events = ring["c"].open("GET /subscribe/product:7 HTTP/1.1\r\nHost: x\r\n\r\n").await.unwrap();
    read_until(&mut events, ": subscribed").await;
    database.answer("7", Answer::status(500));
    first.http.get("/products/7").await.has_status(500);
    database.answer("7", Answer::value(NEW));
    second.http.get("/products/7").await.has_value(NEW);
    let events = read_until(&mut events, r#""type":"set""#).await;
    assert!(events.contains(r#""type":"delete""#), "{events}");
}

#[tokio::test]
async fn express_works_while_the_cache_fails_and_takes_a_queued_delete_as_done() {
    let (mut ring, _) = ring_for("express").await;
    let app = express_beside(&mut ring, "a", None).await;
    app.http.get("/products/42").await.has_value(OLD);
    put_product(&app, "/products/42").await.has_status(204);
    app.http.get("/products/42").await.has_value(NEW);

    let id = number_owned_by(&ring, "c", |id| format!("product:{id}")).await;
    let target = format!("/products/{id}");
    ring.kill("c");
    wait_until_missed(&ring, &["a"], "c").await;
    put_product(&app, &target).await.has_status(204);
    assert_eq!(ring["a"].metric("pending_invalidations").await, 1);
    app.http.get(&target).await.has_value(NEW);
    app.process.line_with("returned 503").await;

    ring.kill("a");
    app.http.get(&target).await.has_value(NEW);
    put_product(&app, &target).await.has_status(500);
}

async fn php_beside(ring: &mut Ring, member: &str) -> App {
    run(Command::new("php").args(["--ri", "memcached"]), PHP).await;
    let (code, address) = (copy_for(ring, member, "php"), free_address(ring, member));
    let mut php = Command::new("php");
    php.args(["-S", &address.to_string()]).env("PHP_INI_SCAN_DIR", ":.").current_dir(&code);
    App::start(&mut php, address, code).await
}

#[tokio::test]
async fn php_shares_sessions_between_instances_and_keeps_them_when_a_member_crashes() {
    let (mut ring, _) = ring_for("php").await;
    let apps = [php_beside(&mut ring, "a").await, php_beside(&mut ring, "b").await];
    let reply = apps[0].http.get("/").await.has_value("Visits: 1\n");
    let cookie = reply.header("Set-Cookie").unwrap().split(';').next().unwrap();
    let visit = |app: usize| apps[app % 2].http.get("/").header("Cookie", cookie);
    visit(1).await.has_value("Visits: 2\n");
    apps[1].http.get("/").await.has_value("Visits: 1\n");

    // The session's lock keeps the instances from overwriting each other's counts.
    join_all((0..8).map(|app| visit(app).into_future())).await;
    let key = cookie.replace("PHPSESSID=", "memc.sess.key.");
    ring["c"].get(&format!("/groups/sessions/cache/{key}")).await.has_hit("visits|i:10;");

    let owner = ring["c"].get(&format!("/groups/sessions/cluster/owner/{key}")).await.json();
    let owner = owner["owner"].as_str().unwrap();
    ring.kill(owner);
    ring.change_to(&THREE.iter().copied().filter(|name| *name != owner).collect::<Vec<_>>()).await;
    visit(usize::from(owner == "a")).await.has_value("Visits: 11\n");
}

#[tokio::test]
async fn the_proxy_coalesces_caches_and_invalidates_and_keeps_authorized_requests_apart() {
    let (ring, api) = ring_for("proxy").await;
    let proxy = |number: usize| &ring[THREE[number % 3]].proxy;
    // Every caller has the head of its reply before the API has finished its one response.
    let gate = Gate::default();
    api.answer("products/42", Answer::value(OLD).pausing_at(&gate));
    let arrivals = join_all((0..12).map(|number| proxy(number).get("/products/42").begin())).await;
    gate.open();
    for arrival in arrivals {
        arrival.unwrap().finish().await.unwrap().has_value(OLD);
    }
    let hit = proxy(1).get("/products/42").await.has_hit(OLD);
    assert_eq!(api.total_loads(), 1);
    let ttl =
        hit.header("Cache-Status").and_then(|status| status.split("ttl=").nth(1)?.split(';').next()?.parse().ok());
    assert!(ttl.is_some_and(|ttl: u32| ttl <= 60), "{hit:?}");

    for (update, value) in
        [(proxy(0).put("/products/42", "put"), "put"), (proxy(1).post("/products/42", "post"), "post")]
    {
        api.answer("products/42", Answer::value(value));
        update.await.has_status(200);
        assert_eq!(api.last_request().body, value);
        proxy(2).get("/products/42").await.has_miss(value);
    }

    api.answer("products/42", Answer::value("private"));
    let before = api.total_loads();
    for number in 0..2 {
        proxy(number).get("/products/42").header("Authorization", "Bearer abc").await.has_value("private");
    }
    proxy(0).get("/products/42").await.has_hit("post");
    assert_eq!(api.total_loads() - before, 2);

    api.answer("offers", Answer::value(OLD).header("Cache-Control", "max-age=2"));
    proxy(0).get("/offers").await.has_miss(OLD);
    api.answer("offers", Answer::status(500));
    let is_stale = async || proxy(1).get("/offers").await.has_value(OLD).header("X-Cache") == Some("STALE");
    eventually("the expired response is served while the API fails", is_stale).await;
}

#[test]
fn every_code_block_of_a_recipe_is_in_its_example() {
    let page = fs::read_to_string(in_project("docs/guides/recipes.md")).unwrap();
    for (heading, recipe) in
        [("Django", "django"), ("Express", "express"), ("PHP sessions", "php"), ("A proxy in front of an API", "proxy")]
    {
        let section = page.split("\n## ").find(|section| section.lines().next() == Some(heading));
        let blocks =
            section.unwrap_or_else(|| panic!("there is no section {heading:?}")).split("```").skip(1).step_by(2);
        let blocks: Vec<_> =
            blocks.filter_map(|block| block.split_once('\n')).filter(|(kind, _)| *kind != "sh").collect();
        assert!(blocks.iter().any(|(kind, _)| *kind == "yaml"), "{heading} shows no settings");
        let files = files_of(recipe);
        for (_, code) in blocks {
            assert!(
                files.iter().any(|(_, text)| text.contains(code)),
                "no file of examples/recipes/{recipe} has:\n{code}"
            );
        }
    }
}
