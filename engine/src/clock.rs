//! Time, threads and randomness: real ones, or those of a simulation that replays from a seed.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use cloak_protocol::UploadId;
pub(crate) use cloak_protocol::internal::Moment;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SysRng;
use rand_chacha::ChaCha20Rng;
use rustix::time::{ClockId, clock_gettime};

use crate::stand_in::StandIn;

/// A lease must run out while the machine is suspended, too.
#[cfg(target_os = "linux")]
const COUNTS_SUSPEND: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const COUNTS_SUSPEND: ClockId = ClockId::Monotonic;

/// The runtime's timers may be this late.
const TIMER_SLACK: Duration = Duration::from_millis(2);

/// A seed voids every secret, so only a build for tests obeys one.
pub(crate) const OBEYS_SEEDS: bool = cfg!(feature = "simulation");

pub(crate) enum Clock {
    Real,
    Simulated {
        start: tokio::time::Instant,
        seeds: Box<Mutex<ChaCha20Rng>>,
        /// Delays follow from this and the moment. How often the seeds are drawn from depends on
        /// the load, and so does the order of two events at one moment.
        delays: u64,
        stand_in: StandIn,
    },
}

impl Clock {
    pub(crate) fn new(simulation: Option<u64>) -> Self {
        simulation
            .filter(|_| OBEYS_SEEDS)
            .map_or(Self::Real, |seed| Self::Simulated {
                start: tokio::time::Instant::now(),
                seeds: Box::new(Mutex::new(ChaCha20Rng::seed_from_u64(seed))),
                delays: !seed,
                stand_in: StandIn::default(),
            })
    }

    pub(crate) fn is_simulated(&self) -> bool {
        self.stand_in().is_some()
    }

    /// `None` where there are real threads.
    pub(crate) fn stand_in(&self) -> Option<&StandIn> {
        match self {
            Self::Real => None,
            Self::Simulated { stand_in, .. } => Some(stand_in),
        }
    }

    pub(crate) fn now(&self) -> Moment {
        match self {
            Self::Real => real_now(),
            Self::Simulated { start, .. } => start.elapsed(),
        }
    }

    /// The time of day, to the millisecond, as the catalog keeps it.
    pub(crate) fn wall(&self) -> SystemTime {
        let since = match self {
            Self::Real => SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default(),
            Self::Simulated { .. } => Duration::from_secs(1_800_000_000) + self.now(),
        };
        UNIX_EPOCH + Duration::from_millis(since.as_millis() as u64)
    }

    /// Seeded by the system at each call, and not by a generator in this process's memory, so that
    /// a machine restored from a snapshot goes another way.
    pub(crate) fn fresh_rng(&self) -> ChaCha20Rng {
        match self {
            Self::Real => {
                ChaCha20Rng::try_from_rng(&mut SysRng).expect("the system has randomness")
            }
            Self::Simulated { seeds, .. } => ChaCha20Rng::from_rng(&mut *seeds.lock()),
        }
    }

    pub(crate) fn fresh_id(&self) -> UploadId {
        self.fresh_ids()()
    }

    /// Gives ids for one step of work, which does not wait in between.
    pub(crate) fn fresh_ids(&self) -> impl Fn() -> UploadId {
        let now = self.now();
        move || match self {
            Self::Real => crate::upload_ids::next(now, || self.fresh_rng()),
            Self::Simulated { .. } => UploadId::random(&mut self.fresh_rng()),
        }
    }

    /// As [`Self::fresh_rng`], for the delays of requests.
    pub(crate) fn delay_rng(&self) -> ChaCha20Rng {
        match self {
            Self::Real => self.fresh_rng(),
            Self::Simulated { delays, .. } => {
                let mut rng = ChaCha20Rng::seed_from_u64(*delays);
                rng.set_stream(self.now().as_nanos() as u64);
                rng
            }
        }
    }

    /// Runs `work` off the threads that talk to the storage server.
    pub(crate) async fn offload<R: Send + 'static>(
        &self,
        work: impl FnOnce() -> R + Send + 'static,
    ) -> R {
        match self {
            Self::Real => match tokio::task::spawn_blocking(work).await {
                Ok(result) => result,
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                // The runtime is shutting down, and is about to drop this task as well.
                Err(_) => std::future::pending().await,
            },
            Self::Simulated { .. } => work(),
        }
    }

    /// Runs `jobs` side by side, from work that has been offloaded, and gives their results. The
    /// caller does those that no other thread has begun, so a busy core holds nothing up.
    pub(crate) fn spread<R: Send + 'static>(
        &self,
        jobs: impl IntoIterator<Item = impl FnOnce() -> R + Send + 'static>,
    ) -> Vec<R> {
        let share = |job| {
            Arc::new(Mutex::new(SharedJob {
                job: Some(job),
                result: None,
            }))
        };
        let jobs: Vec<_> = jobs.into_iter().map(share).collect();
        if let Self::Real = self {
            for job in jobs.iter().skip(1) {
                let job = job.clone();
                tokio::task::spawn_blocking(move || _ = job.lock().finish());
            }
        }
        let results = jobs.iter().map(|job| job.lock().finish().take());
        results
            .map(|result| result.expect("a job has panicked"))
            .collect()
    }

    /// Drops `value` without waiting: how long that takes would show how much it held.
    pub(crate) fn discard(&self, value: impl Send + 'static) {
        self.detach(move || drop(value));
    }

    /// Runs `work` on another thread, and does not wait for it.
    pub(crate) fn detach(&self, work: impl FnOnce() + Send + 'static) {
        match self {
            Self::Real => drop(tokio::task::spawn_blocking(work)),
            Self::Simulated { stand_in, .. } => stand_in.threads().detach(Box::new(work)),
        }
    }

    pub(crate) fn alarm(&self) -> Alarm<'_> {
        Alarm {
            clock: self,
            timer: matches!(self, Self::Real).then(Timer::new).flatten(),
        }
    }

    pub(crate) async fn sleep_until(&self, end: Moment) {
        if self.now() < end {
            self.alarm().until(end).await;
        }
    }
}

/// Sleeps to within microseconds. The runtime's timers round to a millisecond, which would make
/// steps of a smooth delay.
pub(crate) struct Alarm<'a> {
    clock: &'a Clock,
    timer: Option<Timer>,
}

impl Alarm<'_> {
    pub(crate) async fn until(&mut self, end: Moment) {
        while let Some(wait) = end.checked_sub(self.clock.now()).filter(|it| !it.is_zero()) {
            match (self.clock, &self.timer) {
                (Clock::Simulated { start, .. }, _) => tokio::time::sleep_until(*start + end).await,
                (_, Some(timer)) => {
                    if timer.ring_in(wait).await.is_none() {
                        self.timer = None;
                    }
                }
                _ if wait > TIMER_SLACK => tokio::time::sleep(wait - TIMER_SLACK).await,
                (clock, _) => {
                    let sleep = move || std::thread::sleep(end.saturating_sub(real_now()));
                    clock.offload(sleep).await;
                }
            }
        }
    }
}

/// A timer of the kernel's that wakes the runtime directly.
#[cfg(target_os = "linux")]
struct Timer(tokio::io::unix::AsyncFd<std::os::fd::OwnedFd>);

#[cfg(target_os = "linux")]
impl Timer {
    fn new() -> Option<Self> {
        use rustix::time::{TimerfdClockId, TimerfdFlags, timerfd_create};
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        let timer = timerfd_create(TimerfdClockId::Boottime, flags).ok()?;
        #[allow(deprecated, reason = "it is sound for a descriptor that it owns")]
        tokio::io::unix::AsyncFd::new(timer).ok().map(Self)
    }

    /// May return early, for a ring that an earlier call did not wait for.
    async fn ring_in(&self, wait: Duration) -> Option<()> {
        use rustix::time::{Itimerspec, TimerfdTimerFlags, Timespec, timerfd_settime};
        let once = Itimerspec {
            it_interval: Timespec::default(),
            it_value: wait.try_into().ok()?,
        };
        timerfd_settime(&self.0, TimerfdTimerFlags::empty(), &once).ok()?;
        self.0.readable().await.ok()?.clear_ready();
        Some(())
    }
}

#[cfg(not(target_os = "linux"))]
enum Timer {}

#[cfg(not(target_os = "linux"))]
impl Timer {
    fn new() -> Option<Self> {
        None
    }

    async fn ring_in(&self, _wait: Duration) -> Option<()> {
        match *self {}
    }
}

struct SharedJob<J, R> {
    job: Option<J>,
    result: Option<R>,
}

impl<J: FnOnce() -> R, R> SharedJob<J, R> {
    fn finish(&mut self) -> &mut Option<R> {
        if let Some(job) = self.job.take() {
            self.result = Some(job());
        }
        &mut self.result
    }
}

fn real_now() -> Moment {
    let time = clock_gettime(COUNTS_SUSPEND);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[tokio::test]
    async fn an_alarm_is_never_early_with_or_without_a_timer_or_after_a_cancelled_sleep() {
        let clock = Clock::Real;
        for timer in [Timer::new(), None] {
            let mut alarm = Alarm {
                clock: &clock,
                timer,
            };
            for micros in [1, 300, 5000] {
                futures::FutureExt::now_or_never(
                    alarm.until(clock.now() + Duration::from_micros(50)),
                );
                let end = clock.now() + Duration::from_micros(micros);
                alarm.until(end).await;
                assert!(clock.now() >= end);
            }
        }
    }

    #[tokio::test]
    async fn spread_jobs_run_side_by_side_and_answer_in_order() {
        let meeting = Arc::new(Barrier::new(3));
        let jobs = [1, 2, 3].map(|number| {
            let meeting = meeting.clone();
            move || (meeting.wait(), number).1
        });
        let results = Clock::Real.offload(|| Clock::Real.spread(jobs)).await;
        assert_eq!(results, [1, 2, 3]);
    }
}
