//! Many small operations in one step.

use cloak_engine::{Ack, Fate, Metadata, Op, Outcome, Tags};
use md5::{Digest, Md5};
use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::*;

static NO_METADATA: Metadata = Vec::new();
static ALWAYS: Condition = Condition {
    if_match: None,
    if_none_match: None,
};

fn plain_put<'a>(key: &'a str, value: &'a [u8]) -> Op<'a> {
    Op::Put(key, value, &NO_METADATA, &ALWAYS)
}

/// The outcome of each, or `None` where it is left.
async fn run(engine: &Engine, ops: &[Op<'_>]) -> Vec<Option<Outcome>> {
    let (fates, later) = engine.submit("default", ops, &mut |_, _| true);
    let mut later = later.await.into_iter();
    let outcome = |(index, fate)| match fate {
        Fate::Done(outcome) => Some(outcome),
        Fate::Waits => Some(later.next().filter(|it| it.0 == index).unwrap().1),
        Fate::Left => None,
    };
    fates.into_iter().enumerate().map(outcome).collect()
}

pub(super) async fn churn(engine: &Engine, keys: usize, rng: &mut ChaCha8Rng) {
    let keys = [(); 4].map(|()| rng.random_range(0..keys).to_string());
    let [a, b, c, d] = keys.each_ref().map(String::as_str);
    let ops = [
        Op::Get(a),
        Op::Get(b),
        plain_put(c, b"x"),
        plain_put(d, b"yz"),
    ];
    assert!(run(engine, &ops).await.iter().all(Option::is_some));
}

#[tokio::test(start_paused = true)]
async fn values_of_every_small_size_read_back_hot_and_cold_with_their_tags() {
    for (shape, ack) in [(plain(), Ack::Memory), (packed(), Ack::Durable)] {
        let site = Site::new(&shape).await;
        let engine = site.serve(Settings { ack, ..settings() }).await;
        let values = Vec::from_iter((0..=BLOCK).map(|len| (len.to_string(), value(len, len))));
        let puts = Vec::from_iter(values.iter().map(|(key, value)| plain_put(key, value)));
        let gets = Vec::from_iter(values.iter().map(|(key, _)| Op::Get(key)));
        let stored = run(&engine, &puts).await;
        for wait in [0, shape.cycle_ticks()] {
            ticks(wait).await;
            let read = run(&engine, &gets).await;
            for ((stored, read), (_, value)) in stored.iter().zip(read).zip(&values) {
                let (etag, bytes) = read.unwrap().unwrap();
                assert_eq!(
                    (etag.md5, &bytes[..]),
                    (Md5::digest(value).into(), &value[..])
                );
                assert_eq!(*stored, Some(Ok((etag, Bytes::new()))));
            }
        }
        let stats = engine.stats();
        assert!(stats.real_reads > 0 && stats.requests == 0, "{stats:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn each_operation_has_its_own_fate() {
    let engine = Site::new(&packed()).await.serve(settings()).await;
    let large = value(1, BLOCK + 1);
    put(&engine, "large", &large).await.unwrap();
    put(&engine, "small", b"old").await.unwrap();
    let if_new = Condition {
        if_none_match: Some(Tags::Any),
        ..Condition::default()
    };
    let ops = [
        Op::Get("large"),
        plain_put("other", &large),
        Op::Get("other"),
        plain_put("", b"x"),
        Op::Put("small", b"new", &NO_METADATA, &if_new),
    ];
    let errors = [
        Error::NoSuchKey,
        Error::InvalidKey,
        Error::PreconditionFailed,
    ];
    let outcomes = run(&engine, &ops).await;
    assert_eq!(outcomes[..2], [None, None]);
    assert_eq!(outcomes[2..], errors.map(|error| Some(Err(error))));

    let mut asked = Vec::new();
    let unwanted = &mut |index, size| (asked.push((index, size)), false).1;
    let (fates, _) = engine.submit("default", &[ops[2], Op::Get("small")], unwanted);
    assert!(matches!(fates[1], Fate::Left));
    assert_eq!(asked, [(1, 3)]);
}

#[tokio::test(start_paused = true)]
async fn a_read_that_waits_outlives_its_value() {
    let settings = Settings {
        ack: Ack::Memory,
        ..settings()
    };
    let engine = Site::new(&plain()).await.serve(settings).await;
    fill(&engine, 60).await;
    ticks(20).await;
    let keys = Vec::from_iter((0..60).map(|key| key.to_string()));
    let gets = keys.iter().map(|key| Op::Get(key));
    let ops = Vec::from_iter(gets.chain(keys.iter().map(|key| plain_put(key, b"new"))));
    for (key, read) in run(&engine, &ops).await.into_iter().take(60).enumerate() {
        assert_eq!(read.unwrap().unwrap().1, value(key, BLOCK));
    }
    assert_eq!(get(&engine, "0").await.unwrap(), b"new");
}

#[tokio::test(start_paused = true)]
async fn blocks_that_have_come_count_against_the_limit_until_they_are_taken() {
    let engine = Site::new(&plain()).await.serve(settings()).await;
    fill(&engine, 60).await;
    ticks(20).await;
    let keys = Vec::from_iter((0..60).map(|key| key.to_string()));
    let gets = Vec::from_iter(keys.iter().map(|key| Op::Get(key)));
    let (_, later) = engine.submit("default", &gets, &mut |_, _| true);
    ticks(2 * plain().cycle_ticks()).await;
    let (stats, blocks) = (engine.stats(), later.await.len() as u64);
    assert!(blocks > 0);
    assert_eq!((stats.waiting_reads, stats.requests), (0, blocks));
    assert_eq!(engine.stats().requests, 0);
}

#[tokio::test(start_paused = true)]
async fn groups_leave_places_to_single_operations_and_keep_theirs_if_clients_hang_up() {
    let settings = Settings {
        max_requests: Some(16),
        ..settings()
    };
    let engine = Site::new(&packed()).await.serve(settings).await;
    let keys = Vec::from_iter((0..20).map(|key| key.to_string()));
    let puts = Vec::from_iter(keys.iter().map(|key| plain_put(key, b"x")));
    let (fates, _) = engine.submit("default", &puts, &mut |_, _| true);
    let is_busy = |fate: &Fate| matches!(fate, Fate::Done(Err(Error::Busy)));
    assert!(fates[14..].iter().all(is_busy));
    assert_eq!(engine.stats().requests, 14);
    put(&engine, "single", b"x").await.unwrap();
    assert_eq!(get(&engine, "13").await.unwrap(), b"x");
    assert_eq!(get(&engine, "14").await, Err(Error::NoSuchKey));

    engine.stop().await.unwrap();
    let outcomes = run(&engine, &puts).await;
    assert!((outcomes.iter()).all(|it| matches!(it, Some(Err(Error::Unavailable(_))))));
}
