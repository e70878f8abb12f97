//! `peerfill dev`.

use peerfill_e2e::{Endpoint, Origin, eventually};
use rustix::process::{Pid, Signal, kill_process};

use crate::programs::{Ongoing, peerfill};
use crate::support::*;

/// The app API and the process of one of the members that it printed.
async fn member(dev: &Ongoing, name: &str) -> (Endpoint, Pid) {
    let row = dev.line_with(&format!("{name}   http")).await;
    let [_, url, process] = row.split_whitespace().collect::<Vec<_>>()[..] else { panic!("{row}") };
    (Endpoint::new(url["http://".len()..].parse().unwrap()), Pid::from_raw(process.parse().unwrap()).unwrap())
}

#[tokio::test]
async fn it_starts_a_member_again_and_leaves_none_behind_however_it_ends() {
    let (mut ring, origin) = ring_of(&[], NO_ORIGIN).await;
    let ports = ring.addresses("dev");
    let settings = format!("{{disk: {{size: 64Mi}}, groups: [{{proxyPort: {}}}]}}", ports.proxy.port());
    let settings = ring.write("dev.yaml", &settings);
    for signal in [Signal::INT, Signal::KILL] {
        let mut command = peerfill();
        command.args(["dev", "--origin", &origin.url(), "--listen", &ports.app.to_string(), "--config"]).arg(&settings);
        command.env("PEERFILL_ADMIN_LISTEN", ports.admin.to_string()).env("TMPDIR", settings.parent().unwrap());
        let mut dev = Ongoing::start(&mut command);
        dev.line_with("Ready").await;
        assert_eq!(dev.lines().len(), 6, "it is not quiet");
        let (last, process) = member(&dev, "dev-2").await;
        last.get("/cache/k").await.has_miss(Origin::usual_value("k"));
        Endpoint::new(ports.app).get("/cache/k").await.has_hit(Origin::usual_value("k"));
        Endpoint::new(ports.proxy).get("/page").await.has_status(200);
        Endpoint::new(ports.admin).get("/").await.has_status(200);

        kill_process(process, Signal::KILL).unwrap();
        dev.line_with("dev-2 exited").await;
        eventually("it is back", async || last.get("/ready").send().await.is_ok_and(|it| it.status == 200)).await;

        kill_process(Pid::from_child(&dev.child), signal).unwrap();
        assert_eq!(dev.child.wait().unwrap().success(), signal == Signal::INT);
        for address in [last.address(), ports.app] {
            eventually("its members are gone", async || Endpoint::new(address).open("").await.is_err()).await;
        }
    }
}
