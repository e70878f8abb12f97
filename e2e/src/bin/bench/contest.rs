//! Servers that take turns under load. A rate is per second of the servers' own CPU time, so that a slow load generator
//! does not hide a difference.

use std::time::Duration;

use anyhow::Result;
use peerfill_e2e::{Process, Usage};

use crate::figures::Samples;
use crate::generator::{LoadGenerator, Turn};
use crate::load::Load;

const WARM_UP: Duration = Duration::from_secs(1);

pub(crate) struct Contender {
    pub name: &'static str,
    pub load: Load,
    pub processes: Vec<Usage>,
    pub answered: f64,
    pub per_second: Samples,
    pub per_cpu_second: Samples,
}

impl Contender {
    pub(crate) fn new<'a>(
        name: &'static str,
        load: Load,
        processes: impl IntoIterator<Item = &'a Process>,
    ) -> Result<Self> {
        let families: Result<Vec<_>> = processes.into_iter().map(|process| process.usage().with_children()).collect();
        let (per_second, per_cpu_second) = Default::default();
        Ok(Self { name, load, processes: families?.concat(), answered: 0.0, per_second, per_cpu_second })
    }

    pub(crate) fn over(&self, other: &Self) -> Samples {
        self.per_cpu_second.over(&other.per_cpu_second)
    }
}

#[derive(Clone)]
pub(crate) struct Contest {
    pub generator: LoadGenerator,
    pub rounds: u16,
    pub period: Duration,
    pub uses_wrk: bool,
    /// Whether the servers are held to one CPU, apart from the load's.
    pub pins: bool,
}

impl Contest {
    pub(crate) fn new(rounds: u16, period: Duration) -> Result<Self> {
        Ok(Self { generator: LoadGenerator::find()?, rounds, period, uses_wrk: false, pins: true })
    }

    /// Whose turn it is, through all rounds. Each round starts with another, so that none is always first.
    pub(crate) fn order(&self, count: usize) -> impl Iterator<Item = usize> + use<> {
        (0..usize::from(self.rounds)).flat_map(move |round| (0..count).map(move |turn| (round + turn) % count))
    }

    pub(crate) async fn hold(&self, contenders: &mut [Contender]) -> Result<()> {
        for contender in &*contenders {
            contender.processes.iter().filter(|_| self.pins).try_for_each(|process| self.generator.pin(*process))?;
            self.turn(contender, WARM_UP).await?;
        }
        for next in self.order(contenders.len()) {
            let contender = &mut contenders[next];
            let Turn { answered, seconds, cpu_seconds } = self.turn(contender, self.period).await?;
            contender.answered += answered;
            contender.per_second.push(answered / seconds);
            contender.per_cpu_second.push(answered / cpu_seconds);
        }
        Ok(())
    }

    async fn turn(&self, Contender { load, processes, .. }: &Contender, period: Duration) -> Result<Turn> {
        match self.uses_wrk {
            true => self.generator.run_wrk(load, processes, period).await,
            false => self.generator.run(load, processes, period).await,
        }
    }

    pub(crate) fn announce(&self, title: &str) {
        println!("{title}: {} rounds of {:?}, median (range)\n", self.rounds, self.period);
    }
}

/// With the ratio of the first to each.
pub(crate) fn print_rates(contenders: &[Contender]) {
    println!("  {:<20}{:<28}{:<28}{}'s ratio", "server", "a second", "a CPU-second", contenders[0].name);
    for contender @ Contender { name, per_second, per_cpu_second, .. } in contenders {
        println!("  {name:<20}{per_second:28}{per_cpu_second:28}{:.2}", contenders[0].over(contender));
    }
    println!();
}
