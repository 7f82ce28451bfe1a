//! CPU time by thread name, and resident memory, from Linux's `/proc`. Elsewhere both are unknown.

use std::fs;

use serde::Serialize;

pub(crate) const CLIENT_THREADS: &str = "bench-client";
pub(crate) const FRONT_THREADS: &str = "bench-front";
pub(crate) const NODE_THREADS: &str = "bench-node";
const ENGINE_THREADS: [&str; 3] = ["cloak-storage", "cloak-core", "cloak-clerk"];

pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// CPU time of each part. A part that runs elsewhere has none.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Cpu {
    pub client: Option<f64>,
    /// The gateway's threads that answer clients.
    pub front_end: Option<f64>,
    /// The gateway's threads that run the batches.
    pub engine: Option<f64>,
    pub store: Option<f64>,
}

impl Cpu {
    /// The time since `earlier`, times `scale`.
    pub(crate) fn since(self, earlier: Self, scale: f64) -> Self {
        let spent = |now: Option<f64>, then: Option<f64>| {
            Some((now? - then.unwrap_or(0.0)).max(0.0) * scale)
        };
        Self {
            client: spent(self.client, earlier.client),
            front_end: spent(self.front_end, earlier.front_end),
            engine: spent(self.engine, earlier.engine),
            store: spent(self.store, earlier.store),
        }
    }

    pub(crate) fn gateway(self) -> Option<f64> {
        Some(self.front_end? + self.engine.unwrap_or(0.0))
    }

    /// What the batches cost, on both sides of the wire.
    pub(crate) fn batches(self) -> Option<f64> {
        Some(self.engine? + self.store.unwrap_or(0.0))
    }
}

/// Watches this process, and the gateway's if that is another.
#[derive(Clone, Copy, Default)]
pub(crate) struct Meter {
    pub gateway_process: Option<u32>,
}

impl Meter {
    /// Seconds since each thread began.
    pub(crate) fn cpu(self) -> Cpu {
        let mut cpu = Cpu::default();
        for (name, seconds) in threads(std::process::id()) {
            let part = match name.as_str() {
                NODE_THREADS => &mut cpu.store,
                FRONT_THREADS => &mut cpu.front_end,
                name if name.starts_with("cloak-") => &mut cpu.engine,
                _ => &mut cpu.client,
            };
            *part.get_or_insert(0.0) += seconds;
        }
        for (name, seconds) in self.gateway_process.into_iter().flat_map(threads) {
            let part = match ENGINE_THREADS.contains(&name.as_str()) {
                true => &mut cpu.engine,
                false => &mut cpu.front_end,
            };
            *part.get_or_insert(0.0) += seconds;
        }
        cpu
    }

    /// Resident bytes of the gateway's process, or else of this one.
    pub(crate) fn memory(self) -> Option<u64> {
        let process = self.gateway_process.unwrap_or_else(std::process::id);
        let sizes = fs::read_to_string(format!("/proc/{process}/statm")).ok()?;
        let pages: u64 = sizes.split_whitespace().nth(1)?.parse().ok()?;
        Some(pages * rustix::param::page_size() as u64)
    }

    /// The most that the gateway's process has ever had resident.
    pub(crate) fn peak_memory(self) -> Option<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.gateway_process?)).ok()?;
        let kibibytes = status.split_once("VmHWM:")?.1.split_whitespace().next()?;
        Some(kibibytes.parse::<u64>().ok()? << 10)
    }
}

fn threads(process: u32) -> impl Iterator<Item = (String, f64)> {
    let tasks = fs::read_dir(format!("/proc/{process}/task"));
    tasks.into_iter().flatten().filter_map(|task| {
        let line = fs::read_to_string(task.ok()?.path().join("stat")).ok()?;
        let (name, ticks) = parse_stat(&line)?;
        let seconds = ticks as f64 / rustix::param::clock_ticks_per_second() as f64;
        Some((name.to_owned(), seconds))
    })
}

/// The name, and the user and system time together.
fn parse_stat(line: &str) -> Option<(&str, u64)> {
    let (name, fields) = line.split_once('(')?.1.rsplit_once(')')?;
    let mut times = fields.split_whitespace().skip(11).map(str::parse::<u64>);
    Some((name, times.next()?.ok()? + times.next()?.ok()?))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_thread_s_name_may_hold_spaces_and_brackets() {
        let line = "7 (a (b) c) S 1 7 7 0 -1 4194304 90 0 0 0 30 12 5 5 20 0 1 0";
        assert_eq!(super::parse_stat(line), Some(("a (b) c", 42)));
    }
}
