//! What a rolling restart of three members costs the origin and the callers, beside groupcache.

use std::path::Path;

use anyhow::{Result, ensure};
use peerfill_e2e::{Dataset, Endpoint, Mix, Origin, Ring, Traffic};

use crate::figures::{Samples, print_target};
use crate::peers::{Peer, groupcache};

const KEYS: usize = 10_000;
const MEMBERS: [&str; 3] = ["a", "b", "c"];

/// Members that are replaced oldest first, each taken out of the ring before it stops.
trait Members {
    /// Oldest first.
    fn entries(&self) -> Vec<Endpoint>;
    async fn stop_oldest(&mut self) -> Result<()>;
    async fn start_another(&mut self, origin: &Origin) -> Result<()>;
}

struct Peerfill {
    ring: Ring,
    names: [&'static str; 3],
}

impl Members for Peerfill {
    fn entries(&self) -> Vec<Endpoint> {
        self.ring.entries(&self.names)
    }

    async fn stop_oldest(&mut self) -> Result<()> {
        self.ring.retire(&self.names[..1]).await;
        Ok(())
    }

    async fn start_another(&mut self, _: &Origin) -> Result<()> {
        self.ring.admit(&self.names[..1]).await;
        self.names.rotate_left(1);
        Ok(())
    }
}

/// The members, and the one that is out of the ring. That ends only when its successor starts at its address.
struct Groupcache(Vec<Peer>, Option<Peer>);

impl Members for Groupcache {
    fn entries(&self) -> Vec<Endpoint> {
        self.0.iter().map(|member| member.endpoint.clone()).collect()
    }

    async fn stop_oldest(&mut self) -> Result<()> {
        self.1 = Some(self.0.remove(0));
        groupcache::tell_of_members(&self.0, &self.0).await
    }

    async fn start_another(&mut self, origin: &Origin) -> Result<()> {
        self.0.push(match self.1.take() {
            Some(stopped) => stopped.restarted("/health").await?,
            None => groupcache::member(origin, 1).await?,
        });
        groupcache::tell_of_members(self.0.iter().rev(), &self.0).await
    }
}

#[derive(Default)]
struct Cost {
    loads_a_key: Samples,
    failed: Samples,
}

impl Cost {
    /// Readers go on throughout, and every key is read at each step.
    async fn measure(&mut self, members: &mut impl Members, origin: &Origin) -> Result<()> {
        let dataset = Dataset::new(origin, KEYS, 1024);
        let warming = dataset.read_all(&members.entries()).await;
        ensure!(warming.is_clean() && origin.total_loads() == KEYS as u64, "warming failed: {warming:#?}");
        let traffic = Traffic::start(&dataset, &members.entries(), Mix { writes: 0.0, ..Mix::default() });
        let mut failed = 0;
        for _ in MEMBERS {
            let staying = members.entries().split_off(1);
            traffic.enter_through(&staying).await;
            members.stop_oldest().await?;
            failed += dataset.read_all(&staying).await.failed_reads;
            members.start_another(origin).await?;
            failed += dataset.read_all(&members.entries()).await.failed_reads;
        }
        self.failed.push((failed + traffic.stop().await.failed_reads) as f64);
        self.loads_a_key.push(origin.total_loads() as f64 / KEYS as f64 - 1.0);
        Ok(())
    }
}

pub(crate) async fn run(peerfill: &Path, rounds: u16) -> Result<()> {
    println!("A rolling restart of three members with {KEYS} keys: {rounds} rounds, median (range)\n");
    let [mut ours, mut theirs] = <[Cost; 2]>::default();
    for _ in 0..rounds {
        let origin = Origin::start(([127, 0, 0, 1], 0).into()).await?;
        let mut ring = Ring::new(peerfill, &format!("groups: [{{origin: '{}'}}]", origin.url()));
        ring.form(&MEMBERS).await;
        ours.measure(&mut Peerfill { ring, names: MEMBERS }, &origin).await?;

        let origin = Origin::start(([127, 0, 0, 1], 0).into()).await?;
        let mut members = Groupcache(Vec::new(), None);
        for _ in MEMBERS {
            members.start_another(&origin).await?;
        }
        theirs.measure(&mut members, &origin).await?;
    }
    println!("  {:<14}{:<28}failed requests", "server", "loads a key");
    for (name, Cost { loads_a_key, failed }) in [("peerfill", &ours), ("groupcache", &theirs)] {
        println!("  {name:<14}{loads_a_key:28.2}{failed}");
    }
    let loads = ours.loads_a_key.range().1 * KEYS as f64;
    let failed = ours.failed.range().1;
    println!();
    print_target("no load and no failure", &format!("{loads:.0} and {failed} at the most"), loads + failed == 0.0);
    println!();
    ensure!(failed == 0.0, "requests failed");
    Ok(())
}
