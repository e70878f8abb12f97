//! A 1 KiB hit per second of the server's own CPU time, so that a slow load generator does not hide a difference.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use peerfill_e2e::{Answer, Endpoint, Origin, Ports, Process, Ring};

use crate::figures::{Samples, print_target};
use crate::nginx;
use crate::tools::{CONNECTIONS, LoadGenerator};

pub const VALUE: &[u8] = &[b'v'; 1024];
const TARGET: &str = "/cache/item";
const TIMES_NGINX: f64 = 1.5;
/// The same cost, within what rounds differ by.
const NEAR_OF_OWNER: f64 = 0.95;

struct Contender<'a> {
    name: &'static str,
    process: &'a Process,
    endpoint: &'a Endpoint,
    per_cpu_second: Samples,
    per_second: Samples,
}

impl<'a> Contender<'a> {
    fn new(name: &'static str, process: &'a Process, endpoint: &'a Endpoint) -> Self {
        Self { name, process, endpoint, per_cpu_second: Samples::default(), per_second: Samples::default() }
    }

    async fn warm_up(&self, generator: &LoadGenerator) -> Result<()> {
        generator.pin(self.process)?;
        let reply = self.endpoint.get(TARGET).send().await?;
        ensure!(reply.status == 200 && reply.body == VALUE, "{} gave {reply:?}", self.name);
        generator.run(self.endpoint.address(), TARGET, Duration::from_secs(1)).await?;
        Ok(())
    }

    async fn measure(&mut self, generator: &LoadGenerator, period: Duration) -> Result<()> {
        let before = self.process.cpu_time()?;
        let hits = f64::from(generator.run(self.endpoint.address(), TARGET, period).await?);
        self.per_cpu_second.push(hits / (self.process.cpu_time()? - before).as_secs_f64());
        self.per_second.push(hits / period.as_secs_f64());
        Ok(())
    }
}

pub async fn run(peerfill: &Path, rounds: u16, period: Duration) -> Result<()> {
    let (generator, folder, mut ports) = (LoadGenerator::find()?, tempfile::tempdir()?, Ports::claim());
    let origin = Origin::start(ports.take()).await?;
    let answer = Answer::value(VALUE).header("Content-Type", "text/plain").header("Cache-Control", "max-age=86400");
    origin.answer("item", answer);

    let mut ring = Ring::new(peerfill, "");
    ring.publish(&["owner"]);
    for name in ["owner", "client"] {
        let launch = ring.launch(name).flag("--threads", "1").flag("--origin", origin.url());
        ring.start_as(launch).await;
    }
    ring["client"].make_near(TARGET).await;

    let (nginx_port, bare_port) = (Endpoint::new(ports.take()), Endpoint::new(ports.take()));
    let mut command = nginx::command(folder.path(), nginx_port.address(), origin.address())?;
    let mut nginx = Process::spawn(&mut command, &folder.path().join("nginx.log"))?;
    nginx.wait_until_it_answers(&nginx_port, TARGET).await;

    let mut command = Command::new(std::env::current_exe()?);
    let mut bare =
        Process::spawn(command.arg("bare").arg(bare_port.address().to_string()), &folder.path().join("bare.log"))?;
    bare.wait_until_it_answers(&bare_port, TARGET).await;

    let mut contenders = [
        Contender::new("peerfill", &ring["owner"].process, &ring["owner"].app),
        Contender::new("near copy", &ring["client"].process, &ring["client"].app),
        Contender::new("nginx", &nginx, &nginx_port),
        Contender::new("bare", &bare, &bare_port),
    ];
    println!(
        "A 1 KiB hit: one server thread, {CONNECTIONS} connections, {rounds} rounds of {period:?}, median (range)\n"
    );
    for contender in &contenders {
        contender.warm_up(&generator).await?;
    }
    for round in 0..usize::from(rounds) {
        // Each round starts with another server, so that none always follows the same one.
        for turn in 0..contenders.len() {
            contenders[(round + turn) % contenders.len()].measure(&generator, period).await?;
        }
    }
    let loads = origin.total_loads();
    ensure!(loads == 2, "the two caches made {loads} loads, so not every request was a hit");
    print(&contenders);
    Ok(())
}

fn print(contenders: &[Contender<'_>; 4]) {
    let [peerfill, near, nginx, _] = contenders;
    println!("  {:<10}{:<28}{:<28}peerfill's ratio", "server", "hits a second", "hits a CPU-second");
    for Contender { name, per_second, per_cpu_second, .. } in contenders {
        println!("  {name:<10}{per_second:28}{per_cpu_second:28}{:.2}", peerfill.per_cpu_second.over(per_cpu_second));
    }
    let ratio = peerfill.per_cpu_second.over(&nginx.per_cpu_second).median();
    println!();
    print_target(&format!("{TIMES_NGINX} times nginx"), &format!("{ratio:.2}"), ratio >= TIMES_NGINX);
    let ratio = near.per_cpu_second.over(&peerfill.per_cpu_second).median();
    print_target("a near hit as cheap as an owner's", &format!("{ratio:.2} times its rate"), ratio >= NEAR_OF_OWNER);
    println!();
}
